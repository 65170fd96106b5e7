"""The supervisor and its workers, and what they share: sockets, counters, limits and logs."""
