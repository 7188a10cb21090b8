"""The mean pseudo-spectra of the sky, of noise and of what was fitted and removed."""
