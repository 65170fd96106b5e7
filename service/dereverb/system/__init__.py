"""The machine: its limits, child processes, and the cancelling of long work."""
