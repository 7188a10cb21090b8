"""The needlet bispectrum, and the amplitudes of bispectra of known shape, such as f_NL."""
