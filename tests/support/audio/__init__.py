"""Makes, damages and measures the audio that the tests use."""
