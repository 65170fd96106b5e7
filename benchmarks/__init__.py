"""Measurements. Each module runs with `python -m`."""

import os

# Before any judge or peer loads ONNX Runtime.
os.environ.update(ORT_DISABLE_TELEMETRY="1", HF_HUB_DISABLE_TELEMETRY="1")
