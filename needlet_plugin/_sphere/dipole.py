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
_CHUNK = 2**16


def dipoles_on(grid: Grid) -> "PointDipoles | RingDipoles":
    """Its four *parts* are a_00, a_10, and the real and imaginary parts of a_11."""
    return (PointDipoles if grid.size <= _HELD_POINTS else RingDipoles)(grid)


class PointDipoles:
    """`RingDipoles` for a small grid."""

    def __init__(self, grid: Grid) -> None:
        self._zxy = np.empty((3, grid.size), np.float32)
        phi = np.arange(grid.size, dtype=np.float32)  # exact, for so few points
        phi -= grid.per_point(grid.ringstart.astype(np.float32))
        phi *= grid.per_point((2 * np.pi / grid.nphi).astype(np.float32))
        phi += grid.per_point(grid.phi0.astype(np.float32))
        self._zxy[0] = grid.per_point(np.cos(grid.theta).astype(np.float32))
        np.cos(phi, out=self._zxy[1])
        np.sin(phi, out=self._zxy[2])
        self._zxy[1:] *= grid.per_point(np.sin(grid.theta).astype(np.float32))
        self._areas = grid.per_point(grid.area.astype(np.float32))

    def parts(self, values: Array) -> Array:
        sums = np.zeros(4)
        for start in range(0, len(values), _CHUNK):
            weighted = values[part := np.s_[start : start + _CHUNK]] * self._areas[part]
            sums += weighted.sum(), *(self._zxy[:, part] * weighted).sum(axis=1)
        return _NORMS * sums

    def subtract(self, values: Array, parts: Array, weights: Array | None) -> None:
        amplitudes = (parts * [1, 1, 2, 2] * _NORMS).astype(np.float32)
        fit = np.einsum("a,ap->p", amplitudes[1:], self._zxy)
        fit += amplitudes[0]
        if weights is not None:
            fit *= weights
        values -= fit


class RingDipoles:
    """For a large grid, a few rings of one length at a time."""

    def __init__(self, grid: Grid) -> None:
        self._blocks, waves = [], {}
        for run, _ in grid.runs:
            first, end = run.start, run.stop
            if (size := int(grid.nphi[first])) not in waves:
                phi = (2 * np.pi / size * np.arange(size)).astype(np.float32)
                waves[size] = np.array([np.ones_like(phi), np.cos(phi), np.sin(phi)])
            for ring in range(first, end, step := 1 + _CHUNK // size):
                rings, start = slice(ring, min(ring + step, end)), int(grid.ringstart[ring])
                points = slice(start, start + size * (rings.stop - ring))
                self._blocks.append((rings, points, waves[size]))
        # By ring, each part's factor on 1, and on the cosine and sine of the turn from its start.
        self._factors, self._area = np.zeros((len(grid.nphi), 4, 3)), grid.area
        self._factors[:, 0, 0], self._factors[:, 1, 0] = 1, np.cos(grid.theta)
        x, y = np.sin(grid.theta) * [np.cos(grid.phi0), np.sin(grid.phi0)]
        self._factors[:, 2:, 1:] = np.array([[x, -y], [y, x]]).transpose(2, 0, 1)
        self._factors *= _NORMS[:, None]

    def parts(self, values: Array) -> Array:
        """The parts of a map, as `adjoint` gives them."""
        sums = [values[p].reshape(-1, waves.shape[1]) @ waves.T for _, p, waves in self._blocks]
        return np.einsum("r,rpw,rw->p", self._area, self._factors, np.concatenate(sums))

    def subtract(self, values: Array, parts: Array, weights: Array | None) -> None:
        """From `values`, in place, `weights` times the field that has these parts."""
        by_ring = (parts * [1, 1, 2, 2] @ self._factors).astype(np.float32)  # m = 1 and m = -1
        for rings, points, waves in self._blocks:
            fit = (by_ring[rings] @ waves).ravel()
            if weights is not None:
                fit *= weights[points]
            values[points] -= fit
