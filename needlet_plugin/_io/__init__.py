"""Readers, and the FITS container. They deal in plain arrays and settings."""
