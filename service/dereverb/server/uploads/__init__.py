"""Recordings over HTTP: bodies, jobs, and their route."""
