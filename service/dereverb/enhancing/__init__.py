"""A plan's stages on spectra: the `enhancer` runs an `array` or separate `parties`."""
