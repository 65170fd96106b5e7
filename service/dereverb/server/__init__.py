"""The web resources."""
