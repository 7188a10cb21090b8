"""Transforms of thousands of coarse skies at once, as products of matrices.

A small transform spends its time on overheads. Here the skies are the last axis, and both the sum
over multipoles and the one over longitudes are matrix products, in single precision.

Alms have the shape (m, mode, l, 2 * n_skies), with real and imaginary parts in two halves
of the last axis. Maps are lists, one array (ring, component, longitude, n_skies) for each tile.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator

import ducc0
import numpy as np

from .._support.types import Array
from .alm import alm_lmax
from .grids import Grid

_BLOCK = 16
_TILE_POINTS = 1024
_OVER_I = np.array([[1], [-1]], np.float32)  # times (imaginary, real), it divides by i


def _legendre(grid: Grid, lmax: int, spin: int) -> Array:
    """The harmonics without their factor of longitude: shape (m, ring, component, mode, l)."""
    n = 1 + spin // 2
    table = np.zeros((lmax + 1, len(grid.theta), n, n, lmax + 1), np.float32)
    ells = np.triu_indices(lmax + 1)[1]
    for ell in range(spin, lmax + 1):
        alm = np.zeros((n, len(ells)), complex)
        alm[0] = ells == ell
        legs = ducc0.sht.alm2leg(alm=alm, lmax=lmax, theta=grid.theta, spin=spin).T
        table[:, :, 0, 0, ell] = legs[..., 0].real
        if spin:
            # With iB for B and iU for U, every entry is real.
            table[:, :, 1, 1, ell] = legs[..., 0].real
            table[:, :, 1, 0, ell] = table[:, :, 0, 1, ell] = -legs[..., 1].imag
    return table


def to_dense(alms: Array) -> Array:
    """From healpy's order, shape (n_skies, n_modes, n_alm)."""
    lmax = alm_lmax(alms)
    m, ell = np.triu_indices(lmax + 1)
    turned = alms.transpose(2, 1, 0) * np.array([1, 1j], np.complex64)[: alms.shape[1], None]
    dense = np.zeros((lmax + 1, alms.shape[1], lmax + 1, 2 * len(alms)), np.float32)
    dense[m, :, ell] = np.concatenate([turned.real, turned.imag], axis=-1)
    return dense


def from_dense(dense: Array) -> Array:
    m, ell = np.triu_indices(len(dense))
    real, imag = np.split(dense[m, :, ell], 2, axis=-1)
    turn = np.array([1, -1j], np.complex64)[: dense.shape[1], None]
    return ((real + 1j * imag) * turn).transpose(2, 1, 0)


class DenseTransform:
    """Synthesis on a grid, of alms times `window`; and its adjoint, with the points' areas.

    The grid's rings start at longitude 0, so the sums of cosines and of sines serve for two
    points each. A tile's longitudes therefore come in the order that `longitudes` gives.
    """

    def __init__(self, grid: Grid, window: Array, spin: int = 0) -> None:
        assert not grid.phi0.any()
        self.grid, self._size, self._n = grid, len(window), 1 + spin // 2
        table = _legendre(grid, len(window) - 1, spin) * window.astype(np.float32)
        table = table.reshape(self._size, len(grid.theta) * self._n, self._n, self._size)
        # A block of orders needs no multipole below its first.
        starts = range(0, self._size, _BLOCK)
        self._blocks = [
            (
                m,
                table[m : m + _BLOCK, :, :, m:]
                .reshape(*table[m : m + _BLOCK].shape[:2], -1)
                .copy(),
            )
            for m in starts
        ]
        self._tiles, self._scratch = list(grid.cut(_TILE_POINTS)), threading.local()
        self._ends = np.cumsum([len(tile.theta) for tile in self._tiles])
        self._waves, self.longitudes = [], []
        for tile, part in zip(
            self._tiles, np.split(table, self._n * self._ends[:-1], axis=1), strict=True
        ):
            sizes = np.abs(part).max(axis=(1, 2, 3))
            orders = np.arange(np.flatnonzero(sizes >= 1e-7 * sizes.max())[-1] + 1)
            n_phi, half = len(tile.phi), len(tile.phi) // 2 + 1
            angles = np.outer(tile.phi[:half], orders)
            waves = np.array([np.cos(angles), np.sin(angles)], np.float32)
            self._waves.append(
                (waves * np.where(orders, 2, 1).astype(np.float32), waves.swapaxes(1, 2).copy())
            )
            self.longitudes.append(np.r_[:half, n_phi - 1 : half - 1 : -1])

    def per_point(self, values: Array) -> list[Array]:
        """Values at the grid's points, for each tile in the shape (..., ring, longitude)."""
        return [
            tile.of(values)[..., order]
            for tile, order in zip(self._tiles, self.longitudes, strict=True)
        ]

    def _legs(self, count: int) -> Array:
        """Room for the sums over l of `count` skies, which each thread uses again and again."""
        shape = len(self.grid.theta), self._n, self._size, 2, count
        if getattr(self._scratch, "legs", np.empty(0)).shape != shape:
            self._scratch.legs = np.empty(shape, np.float32)
        return self._scratch.legs

    def synthesis(self, dense: Array) -> Iterator[Array]:
        size, count = self._size, dense.shape[-1] // 2
        legs = self._legs(count).reshape(-1, size, 2 * count)
        for m, block in self._blocks:
            alms = dense[m : m + len(block), :, m:size].reshape(len(block), -1, 2 * count)
            np.matmul(block, alms, out=legs[:, m : m + _BLOCK].swapaxes(0, 1))
        legs = legs.reshape(-1, self._n, size, 2, count)
        if self._n == 2:
            legs[:, 1] = legs[:, 1, :, ::-1] * _OVER_I
        for ((cos, sin), _), order, part in zip(
            self._waves, self.longitudes, np.split(legs, self._ends[:-1]), strict=True
        ):
            half, orders = cos.shape
            even, odd = cos @ part[:, :, :orders, 0], sin @ part[:, :, :orders, 1]
            out, rest = (
                np.empty((len(part), self._n, len(order), count), np.float32),
                np.s_[:, :, 1 : len(order) - half + 1],
            )
            np.subtract(even, odd, out=out[:, :, :half])
            np.add(even[rest], odd[rest], out=out[:, :, half:])
            yield out

    def adjoint(self, maps: Iterable[Array], count: int) -> Array:
        legs, size = self._legs(count), self._size
        legs[:] = 0
        for (_, (cos, sin)), values, part in zip(
            self._waves, maps, np.split(legs, self._ends[:-1]), strict=True
        ):
            orders, half = cos.shape
            even, odd, rest = (
                values[:, :, :half].copy(),
                -values[:, :, :half],
                np.s_[:, :, 1 : values.shape[2] - half + 1],
            )
            even[rest] += values[:, :, half:]
            odd[rest] += values[:, :, half:]
            part[:, :, :orders, 0], part[:, :, :orders, 1] = cos @ even, sin @ odd
        if self._n == 2:
            legs[:, 1] = legs[:, 1, :, ::-1] * -_OVER_I
        legs *= self.grid.area.astype(np.float32)[:, None, None, None, None]
        legs = legs.reshape(len(legs) * self._n, size, -1).swapaxes(0, 1)
        dense = np.zeros((size, self._n, size, legs.shape[-1]), np.float32)
        for m, block in self._blocks:
            part = dense[m : m + _BLOCK, :, m:]
            part[:] = (block.swapaxes(1, 2) @ legs[m : m + _BLOCK]).reshape(part.shape)
        return dense
