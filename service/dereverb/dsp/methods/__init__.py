"""The methods: each turns multichannel spectra into mono spectra."""
