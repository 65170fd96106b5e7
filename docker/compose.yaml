name: dereverb

x-replica: &replica
  build:
    context: ..
    dockerfile: docker/Dockerfile
    args: { EXTRAS: "${DEREVERB_EXTRAS:-asr}", WHISPER_MODEL: "${WHISPER_MODEL:-}" }
  depends_on: { queue: { condition: service_healthy } }
  read_only: true
  volumes:
    - /tmp # Uploads wait here, on disk, and take DEREVERB_MAX_UPLOAD_DISK_BYTES at most.
    - jobs:/var/lib/dereverb # Shared, so that either replica can answer for any job.
    # For a Whisper folder, set DEREVERB_EXTRAS=asr,whisper and DEREVERB_ASR_MODEL=/models/NAME.
    - "${DEREVERB_MODELS:-./models}:/models:ro"
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  cpus: 1
  mem_limit: 3g
  stop_grace_period: 30s
  restart: unless-stopped
  environment:
    DEREVERB_JOBS_URL: postgresql://dereverb@queue/dereverb
    PGPASSWORD: "${QUEUE_PASSWORD:-dereverb}" # Outside the URL, any character will do.
    DEREVERB_API_KEYS:
    DEREVERB_ALLOWED_ORIGINS:
    DEREVERB_MAX_UPLOAD_DISK_BYTES:
    DEREVERB_ASR_MODEL: "${DEREVERB_ASR_MODEL:-${WHISPER_MODEL:-}}"
    DEREVERB_ASR_URL:
    DEREVERB_ASR_KEY:
    DEREVERB_ASR_UPSTREAM_MODEL:

services:
  replica-1: *replica
  replica-2: *replica
  queue: # It publishes no port, so only the replicas reach it.
    image: postgres:17-alpine
    restart: unless-stopped
    volumes: ["queue:/var/lib/postgresql/data"]
    environment:
      POSTGRES_USER: dereverb
      POSTGRES_PASSWORD: "${QUEUE_PASSWORD:-dereverb}"
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=dereverb]
      interval: 2s
      start_period: 60s # The first start has to make the database.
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

volumes:
  jobs:
  queue:
