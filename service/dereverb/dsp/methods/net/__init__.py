"""smif-net: `linear` filters, `features` of them, a `network`'s gain, and `steering` by it."""
