"""Scalar synthesis of thousands of coarse skies at once, as products of matrices.

A small transform spends its time on overheads. Here the skies are the last axis, and both the sum
over multipoles and the one over longitudes are matrix products, in single precision.

Alms have the shape (m, l, 2 * n_skies), with real and imaginary parts in two halves of the last
axis. Maps come tile by tile, as arrays (ring, longitude, n_skies).
"""

import threading
from collections.abc import Iterator
from typing import Any

import ducc0
import numpy as np

from .._support.types import Array
from .alm import alm_lmax
from .derivatives import Derivatives
from .grids import Grid

_BLOCK = 16
_TILE_POINTS = 512


def _legendre(grid: Grid, lmax: int) -> Array:
    """The harmonics without their factor of longitude: shape (m, ring, l)."""
    table = np.zeros((lmax + 1, len(grid.theta), lmax + 1), np.float32)
    ells = np.triu_indices(lmax + 1)[1]
    for ell in range(lmax + 1):
        alm = (ells == ell).astype(complex)[None]
        table[:, :, ell] = ducc0.sht.alm2leg(alm=alm, lmax=lmax, theta=grid.theta)[0].real.T
    return _flushed(table)


def _flushed(table: Array) -> Array:
    """Without the numbers whose products underflow, which is slow."""
    return table * (np.abs(table) > 1e-12)


def to_dense(alms: Array) -> Array:
    """From healpy's order, shape (n_skies, n_alm)."""
    size, start = alm_lmax(alms) + 1, 0
    dense = np.zeros((size, size, 2, len(alms)), np.float32)
    for m in range(size):
        row = alms[:, start : start + size - m].T
        dense[m, m:, 0], dense[m, m:, 1] = row.real, row.imag
        start += size - m
    return dense.reshape(size, size, -1)


class _Legs:
    """The sums over l of many skies, with a table of `_legendre`: shape (ring, m, 2 * n_skies)."""

    def __init__(self, table: Array) -> None:
        self._size, self._rings, self._scratch = len(table), table.shape[1], threading.local()
        # A block of orders needs no multipole below its first, nor below the window's.
        self._blocks, lowest = [], int(np.flatnonzero(table.any(axis=(0, 1)))[0])
        for m in range(0, self._size, _BLOCK):
            first = max(m, lowest)
            self._blocks.append((m, first, table[m : m + _BLOCK, :, first:].copy()))

    def __call__(self, dense: Array) -> Array:
        """The result lies in room that each thread uses again and again."""
        shape = self._rings, self._size, dense.shape[-1]
        if getattr(self._scratch, "legs", np.empty(0)).shape != shape:
            self._scratch.legs = np.empty(shape, np.float32)
        legs = self._scratch.legs
        for m, first, block in self._blocks:
            alms = dense[m : m + len(block), first : self._size]
            np.matmul(block, alms, out=legs[:, m : m + _BLOCK].swapaxes(0, 1))
        return legs


class DenseMask:
    """From skies' alms to `lmax`, those of the skies times some weights, to `top`.

    On each ring the weights mix the orders m by one small matrix, so no map is made.
    """

    def __init__(self, grid: Grid, weights: Array, lmax: int, top: int) -> None:
        self._arguments, table = (grid, weights, lmax, top), _legendre(grid, lmax)
        self._legs, self._back = _Legs(table), table[: top + 1, :, : top + 1].swapaxes(1, 2).copy()
        self._mixes = np.empty((len(grid.theta), 2 * top + 2, 2 * lmax + 2), np.float32)
        for tile in grid.tiles:
            waves = np.exp(-1j * np.outer(tile.phi, np.arange(lmax + 1))).view(float)
            weighted = waves.T[: 2 * top + 2] * tile.of(weights)[:, None]
            rings = np.isin(grid.theta, tile.theta)
            self._mixes[rings] = weighted @ waves * grid.area[rings, None, None]
        self._mixes[..., 2:] *= 2  # an order m > 0 also stands for -m

    def __reduce__(self) -> tuple[Any, ...]:
        return DenseMask, self._arguments

    def __call__(self, dense: Array) -> Array:
        legs = self._legs(dense)
        mixed = self._mixes @ legs.reshape(len(legs), -1, dense.shape[-1] // 2)
        return self._back @ mixed.reshape(len(legs), -1, dense.shape[-1]).swapaxes(0, 1)


class DenseTransform:
    """Synthesis on a grid, of alms times `window`.

    The grid's rings start at longitude 0, so the sums of cosines and of sines serve for two
    points each. A tile's longitudes therefore come in the order that `longitudes` gives.
    """

    def __init__(self, grid: Grid, window: Array, harmonics: Array | None = None) -> None:
        """`harmonics` are as `_legendre`'s, and by default those."""
        assert not grid.phi0.any()
        self.grid, self._arguments = grid, (grid, window, harmonics)
        harmonics = _legendre(grid, len(window) - 1) if harmonics is None else harmonics
        table = harmonics * window.astype(np.float32)
        self._legs, self._tiles = _Legs(table), list(grid.cut(_TILE_POINTS))
        self._waves: list[tuple[slice, Array, Array]] = []
        self.longitudes, end = [], 0
        for tile in self._tiles:
            rings = slice(end, end := end + len(tile.theta))
            sizes = np.abs(table[:, rings]).max(axis=(1, 2))
            orders = np.arange(np.flatnonzero(sizes >= 1e-7 * sizes.max())[-1] + 1)
            n_phi, half = len(tile.phi), len(tile.phi) // 2 + 1
            angles = np.outer(tile.phi[:half], orders)
            waves = np.array([np.cos(angles), np.sin(angles)]) * np.where(orders, 2, 1)
            cos, sin = waves.astype(np.float32)
            self._waves.append((rings, cos, sin))
            self.longitudes.append(np.r_[:half, n_phi - 1 : half - 1 : -1])

    def __reduce__(self) -> tuple[Any, ...]:
        return DenseTransform, self._arguments

    def per_point(self, values: Array) -> list[Array]:
        """Values at the grid's points, for each tile in the shape (..., ring, longitude)."""
        return [
            tile.of(values)[..., order]
            for tile, order in zip(self._tiles, self.longitudes, strict=True)
        ]

    def synthesis(self, dense: Array, room: Array | None = None) -> Iterator[Array]:
        """The tiles are laid one after another in `room`, of shape (point, n_skies), if given."""
        count, legs, end = dense.shape[-1] // 2, self._legs(dense), 0
        for (rings, cos, sin), order in zip(self._waves, self.longitudes, strict=True):
            half, orders = cos.shape
            even, odd = cos @ legs[rings, :orders, :count], sin @ legs[rings, :orders, count:]
            size = len(even) * len(order)
            out = np.empty(size * count, np.float32) if room is None else room[end : end + size]
            out, end = out.reshape(len(even), -1, count), end + size
            rest = np.s_[:, 1 : len(order) - half + 1]
            np.subtract(even, odd, out=out[:, :half])
            np.add(even[rest], odd[rest], out=out[:, half:])
            yield out


class DenseDerivatives:
    """The rows of `Derivatives`, at the grid's `points` in turn: (6, point, n_skies)."""

    def __init__(self, grid: Grid, window: Array) -> None:
        units = np.arange(len(window))[:, None] == np.triu_indices(len(window))[1]
        sums = Derivatives(units.astype(complex)).sums(grid.theta, 1).transpose(0, 3, 2, 1)
        # Each is real, or imaginary after an odd number of steps east.
        tables = _flushed((sums.real + sums.imag).astype(np.float32, "C"))
        self._transforms = [DenseTransform(grid, window, one) for one in tables]
        tiles = self._transforms[0].per_point(np.arange(grid.size))
        self.points = np.concatenate([tile.ravel() for tile in tiles])

    def __call__(self, dense: Array) -> Array:
        count = dense.shape[-1] // 2
        times_i = np.concatenate([-dense[..., count:], dense[..., :count]], axis=-1)
        out = np.empty((6, len(self.points), count), np.float32)
        skies = dense, dense, times_i, dense, dense, times_i
        for transform, sky, room in zip(self._transforms, skies, out, strict=True):
            list(transform.synthesis(sky, room))
        return out
