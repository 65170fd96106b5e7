"""Live audio: the protocol without I/O, the connection that drives it, and its route."""
