"""Figures of banks, maps and results."""
