"""Corpus runs, on local cores or on Ray."""
