"""Audio in and out: PCM encodings and file formats."""
