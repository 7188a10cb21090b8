"""The monopole and dipole of single-precision maps, by sums along the rings.

A harmonic transform to l = 1 still takes the whole Fourier transform of every ring, where three
sums are enough.
"""

import math

import numpy as np

from .._support.types import Array
from .grids import Grid

# Y_00, Y_10, and the real and imaginary parts of conj(Y_11), over 1, z, x and y.
_NORMS = np.array([1, 3**0.5, -(1.5**0.5), 1.5**0.5]) / math.sqrt(4 * math.pi)
_HELD_POINTS = 2**20  # up to here the points' directions are kept, which saves a loop over rings


def dipoles_on(grid: Grid) -> "PointDipoles | RingDipoles":
    """Its four *parts* are a_00, a_10, and the real and imaginary parts of a_11."""
    return (PointDipoles if grid.size <= _HELD_POINTS else RingDipoles)(grid)


class PointDipoles:
    """`RingDipoles` for a small grid."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._zxy = grid, grid.vectors()[[2, 0, 1]].astype(np.float32)

    def parts(self, values: Array) -> Array:
        terms = (values * axis for axis in (np.float32(1), *self._zxy))
        sums = np.array([np.add.reduceat(term, self._grid.ringstart) for term in terms])
        return _NORMS * (sums * self._grid.area).sum(axis=1)

    def subtract(self, values: Array, parts: Array, weights: Array | None) -> None:
        amplitudes = (parts * [1, 1, 2, 2] * _NORMS).astype(np.float32)
        fit = np.einsum("a,ap->p", amplitudes[1:], self._zxy)
        fit += amplitudes[0]
        if weights is not None:
            fit *= weights
        values -= fit


class RingDipoles:
    """For a large grid, one ring at a time."""

    def __init__(self, grid: Grid) -> None:
        kinds = list(zip(grid.nphi.tolist(), grid.phi0.tolist(), strict=True))
        waves = {}
        for size, first in set(kinds):
            phi = (first + 2 * np.pi / size * np.arange(size)).astype(np.float32)
            waves[size, first] = np.array([np.ones_like(phi), np.cos(phi), np.sin(phi)])
        self._rings = [
            (slice(start, start + kind[0]), waves[kind])
            for start, kind in zip(grid.ringstart.tolist(), kinds, strict=True)
        ]
        # By ring, each part's factor on 1, cos(phi) and sin(phi).
        self._factors, self._area = np.zeros((len(kinds), 4, 3)), grid.area
        self._factors[:, 0, 0], self._factors[:, 1, 0] = 1, np.cos(grid.theta)
        self._factors[:, 2, 1] = self._factors[:, 3, 2] = np.sin(grid.theta)
        self._factors *= _NORMS[:, None]

    def parts(self, values: Array) -> Array:
        """The parts of a map, as `adjoint` gives them."""
        sums = np.array([waves @ values[ring] for ring, waves in self._rings])
        return np.einsum("r,rpw,rw->p", self._area, self._factors, sums)

    def subtract(self, values: Array, parts: Array, weights: Array | None) -> None:
        """From `values`, in place, `weights` times the field that has these parts."""
        by_ring = (parts * [1, 1, 2, 2] @ self._factors).astype(np.float32)  # m = 1 and m = -1
        for (ring, waves), amplitudes in zip(self._rings, by_ring, strict=True):
            fit = amplitudes @ waves
            if weights is not None:
                fit *= weights[ring]
            values[ring] -= fit
