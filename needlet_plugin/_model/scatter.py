"""How much a sum over the sky scatters, measured from its own summand.

A summand of mean zero is correlated only over a needlet's size. So its spectrum at low multipoles
is known but for one factor, and the variance of its sum is that spectrum at L = 0.
"""

import math

import numpy as np

from .._sphere.alm import alm_size
from .._sphere.grids import Grid, gauss_grid
from .._sphere.harmonics import adjoint, synthesis
from .._support.types import Array

#: Stripes that run right round the sky add to a sum's variance what its low multipoles hardly
#: show. For the scans of a satellite that is about a tenth of the noise's part.
LONG_STRIPES = 1.1
MODEL_DOF = 4  # what the guess that the noise is as modelled counts for, in degrees of freedom
_MODES = 40  # that a variance is measured from. More would miss what long stripes add


class LowMultipoles:
    """For summands that cover the `share` of the sphere, and have the spectrum `shape`."""

    def __init__(self, grid: Grid, share: float, top: int, shape: Array) -> None:
        self._grid, self.lmax = grid, max(1, min(round(math.sqrt(_MODES / share)) - 1, top // 5))
        modes = 2 * np.arange(self.lmax + 1) + 1
        self._norm = 4 * np.pi * shape[0] / (modes @ shape[: self.lmax + 1])
        self.dof = max(1.0, share * modes.sum())

    def _alms(self, weighted: Array, lmax: int, nthreads: int) -> Array:
        rows = weighted.reshape(-1, 1, weighted.shape[-1])
        return adjoint(rows, self._grid, lmax, nthreads, weighted=False).astype(complex)

    def _covariance(self, alms: Array) -> Array:
        counts = np.where(np.arange(alm_size(self.lmax)) > self.lmax, 2, 1)
        return self._norm * np.einsum("nal,nbl->nab", alms * counts, alms.conj()).real

    def variance(self, weighted: Array, nthreads: int) -> Array:
        """Of the plain sum of each row."""
        return self._covariance(self._alms(weighted, self.lmax, nthreads)).reshape(
            weighted.shape[:-1]
        )

    def with_dipole(self, weighted: Array, centre: Array, nthreads: int) -> Array:
        """The covariance of each row's sum, and of its sums times the components of n - centre."""
        grid = gauss_grid(2 * self.lmax + 2, exact=True)
        factors = np.vstack([np.ones(grid.size), grid.vectors() - centre[:, None]])
        low = synthesis(self._alms(weighted, self.lmax + 1, nthreads), grid, 1) * factors
        alms = adjoint(low.reshape(-1, 1, grid.size), grid, self.lmax, 1)
        return self._covariance(alms.reshape(len(low), 4, -1))
