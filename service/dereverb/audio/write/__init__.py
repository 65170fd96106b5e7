"""Turns blocks of samples into a file. `writers` chooses the writer."""
