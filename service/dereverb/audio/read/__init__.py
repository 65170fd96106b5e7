"""Turns a file or a pipe into blocks of samples. `detect` chooses the reader."""
