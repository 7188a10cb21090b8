"""Small symmetric matrices."""

import numpy as np

from .types import Array


def matrix_power(matrix: Array, exponent: float, floor: float = 0.0) -> Array:
    """A power of each symmetric matrix, whose eigenvalues are first raised to `floor`."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, floor)[..., None, :] ** exponent) @ vectors.swapaxes(
        -1, -2
    )


def correlation_of(covariance: Array) -> Array:
    sigma = np.sqrt(np.diag(covariance))
    return covariance / np.outer(sigma, sigma)
