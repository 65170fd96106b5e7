"""Which channels to trust, and what they are."""
