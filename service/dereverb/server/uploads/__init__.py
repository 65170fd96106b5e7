"""Recordings over HTTP: receiving a `body`, the life of an `upload`, and its `route`."""
