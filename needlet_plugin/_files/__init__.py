"""Reading maps, masks, beams and spectra; storing and loading results."""
