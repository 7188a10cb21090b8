"""The law of quadratic statistics, from their values for the cross-spectrum of every two skies."""

import math

import numpy as np

from ..._support.matrices import matrix_power
from ..._support.types import Array

BIAS_GOAL = 0.05  # in sigma
_SIGMA_GOAL = 0.02


def cumulants(crossed: Array) -> tuple[float, float]:
    """A quadratic statistic's skewness and excess kurtosis, from its value x for every two skies.

    Its k-th cumulant is 2**(k-1) (k-1)! times the mean product of x round a cycle of k skies.
    """
    n, x = len(crossed), crossed - np.diag(np.diag(crossed))
    x /= math.sqrt((x**2).sum() / math.perm(n, 2))
    paths = x @ x
    cycles = (paths**2).sum() - 2 * (np.diag(paths) ** 2).sum() + (x**4).sum()
    return 8**0.5 * (paths * x).sum() / math.perm(n, 3), 12 * cycles / math.perm(n, 4)


def calibrated_covariance(
    seen: Array, control: Array, expected: Array
) -> tuple[Array, float, float]:
    """The statistics' covariance, and how many times more skies their mean and it need."""
    n = seen.shape[-1]
    off = ~np.eye(n, dtype=bool)
    found, reference = (2 * x[:, off] @ x[:, off].T / off.sum() for x in (seen, control))
    to_unit = matrix_power(expected, -0.5, 1e-12 * expected.max())
    stretch = (
        matrix_power(expected, 0.5)
        @ matrix_power(to_unit @ reference @ to_unit, -0.5, 1e-6)
        @ to_unit
    )
    cov = stretch @ found @ stretch.T
    # Judged in the basis in which the statistics are uncorrelated.
    seen, control = (
        np.tensordot(matrix_power(c, -0.5, 1e-12 * c.max()), x, 1)
        for c, x in ((found, seen), (reference, control))
    )
    scale = matrix_power(found, -0.5, 1e-12 * found.max()) @ matrix_power(reference, 0.5)
    bias_error = (
        np.einsum("kii->ki", seen - np.tensordot(scale, control, 1)).var(axis=1, ddof=1) / n
    )
    by_sky = ((seen**2 - control**2) * off).sum(axis=2) / (n - 1)
    sigma_error = 4 * by_sky.var(axis=1, ddof=1) / n
    return cov, float(bias_error.max() / BIAS_GOAL**2), float(sigma_error.max() / _SIGMA_GOAL**2)
