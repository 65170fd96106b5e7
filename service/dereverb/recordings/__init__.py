"""What needs a whole recording: files, alignment, a warm start and loudness."""
