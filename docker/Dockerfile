# Any Debian-like image with Python 3.11 or later and its venv module.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
# A Whisper model's name, such as base, bakes that model in, and the service transcribes with it.
ARG WHISPER_MODEL=
# To mount a model's folder instead, add whisper here.
ARG EXTRAS=asr
ENV DEREVERB_KERNEL_CACHE=/opt/dereverb/kernels HF_HOME=/opt/dereverb/hub
WORKDIR /source
COPY . .
RUN python3 -m venv /opt/dereverb \
    && /opt/dereverb/bin/pip install --no-cache-dir --constraint requirements.lock \
        ".[${EXTRAS}${WHISPER_MODEL:+,whisper}]" \
    && /opt/dereverb/bin/pip uninstall --yes pip setuptools \
    && cp docker/entrypoint.py /opt/dereverb/ \
    && /opt/dereverb/bin/python /opt/dereverb/entrypoint.py compile-for-all-processors \
    && /opt/dereverb/bin/python /opt/dereverb/entrypoint.py fetch-model "${WHISPER_MODEL}" \
    && chmod -R a+rX /opt/dereverb

FROM ${BASE}
ARG WHISPER_MODEL=
COPY --from=build /opt/dereverb /opt/dereverb
RUN install -d -o 10001 -g 10001 -m 700 /var/lib/dereverb
VOLUME /var/lib/dereverb
ENV PATH=/opt/dereverb/bin:/usr/local/bin:/usr/bin:/bin \
    HF_HOME=/opt/dereverb/hub \
    DEREVERB_ASR_MODEL=${WHISPER_MODEL} \
    DEREVERB_HOST=0.0.0.0 \
    DEREVERB_JOBS_DIR=/var/lib/dereverb/jobs \
    DEREVERB_KERNEL_CACHE=/opt/dereverb/kernels
USER 10001:10001
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=20s \
    CMD ["python", "/opt/dereverb/entrypoint.py", "check-health"]
ENTRYPOINT ["python", "/opt/dereverb/entrypoint.py"]
CMD ["serve"]
