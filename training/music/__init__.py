"""Trains the detector of music and applause that `bypass=auto` uses."""
