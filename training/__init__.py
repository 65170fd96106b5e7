"""Makes the networks' weights, with `train` and then `publish`. It is not part of the product."""
