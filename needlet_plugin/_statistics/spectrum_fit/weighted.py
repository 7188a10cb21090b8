"""The linear part of the fit: from a filled sky's alms to those of its whitened, weighted map."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..._sphere.alm import cross_spectrum, filter_alm, gaussian_beam
from ..._sphere.coupling import Coupling
from ..._sphere.grids import Grid, gauss_grid
from ..._sphere.harmonics import adjoint, synthesis
from ..._sphere.pixelisation import Pixelisation
from ..._support.types import Array

_LEAST_DEGREE = 576  # pixels that need no more than this are used as they are


@dataclass(frozen=True, eq=False)
class Weighted:
    """Weights on the points of a grid. The theory of the pseudo-spectrum is that of these very
    points, so the grid need not be the map's."""

    grid: Grid
    weights: Array
    filter: Array  # which whitens
    top: int  # of the pseudo-spectrum

    @classmethod
    def of(cls, pixels: Pixelisation, weights: Array, filter: Array, top: int) -> Weighted:
        """A large map's weights go to a Gauss-Legendre grid, where transforms cost half as much."""
        grid, degree = pixels.grid, max(top + len(filter) - 1, _LEAST_DEGREE)
        if 9 * pixels.exact_lmax >= 4 * _LEAST_DEGREE:
            grid, cells = pixels.rings_near(gauss_grid(degree), 0), pixels.coarser(degree)
            if cells.grid.size < pixels.grid.size:
                weights = pixels.resample(weights, cells).astype(np.float32)
            weights = cells.sample(weights, grid)
        rings = grid.rings_with(weights)
        return cls(grid.subset(rings), weights[grid.per_point(rings)], filter, top)

    def mean(self, power: int) -> float:
        """Of a power of the weights, over the whole sphere."""
        by_ring = np.add.reduceat(self.weights**power, self.grid.ringstart)
        return float(by_ring @ self.grid.area / (4 * np.pi))

    def white(self, alm: Array, nthreads: int) -> Array:
        return synthesis(filter_alm(alm, self.filter)[None], self.grid, nthreads)[0]

    def alms(self, white: Array, nthreads: int) -> Array:
        """Of a whitened map, which is overwritten."""
        white *= self.weights
        return adjoint(white[None], self.grid, self.top, nthreads)[0]

    def __call__(self, alm: Array, nthreads: int) -> Array:
        return self.alms(self.white(alm, nthreads), nthreads)

    def lowered(self, discrepancy: Array, nthreads: int) -> Weighted:
        """With half the weight where the discrepancy, smoothed over a few points, is 1."""
        values = np.minimum(discrepancy * (self.weights > 0), 100).astype(np.float32)
        alm = adjoint(values[None], self.grid, self.top, nthreads)
        smooth = synthesis(
            filter_alm(alm, gaussian_beam(7 / self.top, self.top)), self.grid, nthreads
        )
        return dataclasses.replace(self, weights=self.weights / (1 + np.maximum(smooth[0], 0) ** 2))

    def coupling(self, power: int, nthreads: int) -> Coupling:
        end = len(self.filter) - 1
        alm = adjoint(self.weights[None] ** power, self.grid, end + self.top, nthreads)
        return Coupling(cross_spectrum(alm[0], alm[0]), end)

    def transposed(self, alm: Array, nthreads: int) -> Array:
        """The transpose of the weighting alone."""
        maps = synthesis(alm[None], self.grid, nthreads) * self.weights
        return adjoint(maps, self.grid, len(self.filter) - 1, nthreads)[0]
