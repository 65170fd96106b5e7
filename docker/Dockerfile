# Any Debian-like image with Python 3.11 or later and its venv module.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
# asr,whisper lets the service run Whisper itself.
ARG EXTRAS=asr
ENV DEREVERB_KERNEL_CACHE=/opt/dereverb/kernels
WORKDIR /source
COPY . .
RUN python3 -m venv /opt/dereverb \
    && /opt/dereverb/bin/pip install --no-cache-dir --constraint requirements.lock ".[${EXTRAS}]" \
    && /opt/dereverb/bin/pip uninstall --yes pip setuptools \
    && cp docker/entrypoint.py /opt/dereverb/ \
    && /opt/dereverb/bin/python /opt/dereverb/entrypoint.py compile-for-all-processors \
    && chmod -R a+rX /opt/dereverb

FROM ${BASE}
COPY --from=build /opt/dereverb /opt/dereverb
ENV PATH=/opt/dereverb/bin:/usr/local/bin:/usr/bin:/bin \
    DEREVERB_HOST=0.0.0.0 \
    DEREVERB_KERNEL_CACHE=/opt/dereverb/kernels
USER 10001:10001
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=20s \
    CMD ["python", "/opt/dereverb/entrypoint.py", "check-health"]
ENTRYPOINT ["python", "/opt/dereverb/entrypoint.py"]
CMD ["serve"]
