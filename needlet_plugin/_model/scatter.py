"""How much a sum over the sky scatters, measured from its own summand.

A summand of mean zero is correlated only over a needlet's size. So its spectrum at low multipoles
is known but for one factor, and the variance of its sum is that spectrum at L = 0.
"""

import math

import numpy as np

from .._sphere.alm import alm_size
from .._sphere.grids import Grid
from .._sphere.harmonics import adjoint
from .._support.types import Array

_MODES = 40  # that a variance is measured from. More would miss what long stripes add


class LowMultipoles:
    """For summands that cover the `share` of the sphere, and have the spectrum `shape`."""

    def __init__(self, grid: Grid, share: float, top: int, shape: Array) -> None:
        self._grid, self.lmax = grid, max(1, min(round(math.sqrt(_MODES / share)) - 1, top // 5))
        modes = 2 * np.arange(self.lmax + 1) + 1
        self._norm = 4 * np.pi * shape[0] / (modes @ shape[: self.lmax + 1])
        self.dof = max(1.0, share * modes.sum())

    def variance(self, weighted: Array, nthreads: int) -> Array:
        """Of the plain sum of each row."""
        rows = weighted.reshape(-1, 1, weighted.shape[-1])
        alm = adjoint(rows, self._grid, self.lmax, nthreads, weighted=False)[:, 0]
        counts = np.where(np.arange(alm_size(self.lmax)) > self.lmax, 2, 1)
        return self._norm * (np.abs(alm.astype(complex)) ** 2 @ counts).reshape(weighted.shape[:-1])
