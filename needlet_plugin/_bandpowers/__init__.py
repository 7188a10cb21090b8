"""Needlet band powers, their covariance and tests on them."""
