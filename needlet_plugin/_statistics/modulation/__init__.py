"""A dipole modulation of the sky."""
