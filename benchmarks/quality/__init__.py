"""The quality bench: `python -m benchmarks.quality AUDIO_FOLDER`."""
