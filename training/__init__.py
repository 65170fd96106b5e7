"""Makes smif-net's weights: `simulate`, `train`, `export`. It is not installed with the product."""
