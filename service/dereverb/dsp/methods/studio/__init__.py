"""studio: a first estimate, linear `filters` fitted to it, and a `network` that looks both ways."""
