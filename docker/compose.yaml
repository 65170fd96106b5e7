name: dereverb

x-replica: &replica
  build:
    context: ..
    dockerfile: docker/Dockerfile
    args: { EXTRAS: "${DEREVERB_EXTRAS:-asr}" }
  read_only: true
  volumes:
    - /tmp # Uploads wait here, on disk, and take DEREVERB_MAX_UPLOAD_DISK_BYTES at most.
    # For Whisper, set DEREVERB_EXTRAS=asr,whisper and DEREVERB_ASR_MODEL=/models/NAME.
    - "${DEREVERB_MODELS:-./models}:/models:ro"
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  cpus: 1
  mem_limit: 3g
  stop_grace_period: 30s
  restart: unless-stopped
  environment:
    DEREVERB_API_KEYS:
    DEREVERB_ALLOWED_ORIGINS:
    DEREVERB_MAX_UPLOAD_DISK_BYTES:
    DEREVERB_ASR_MODEL:
    DEREVERB_ASR_URL:
    DEREVERB_ASR_KEY:

services:
  replica-1: *replica
  replica-2: *replica
  balancer:
    image: haproxy:3.2-alpine
    depends_on: [replica-1, replica-2]
    restart: unless-stopped
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]
    environment:
      LISTEN: ":8000"
      REPLICA_1: replica-1:8000
      REPLICA_2: replica-2:8000
