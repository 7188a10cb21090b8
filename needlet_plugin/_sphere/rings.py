"""The Fourier step of a harmonic transform: between each ring's points and its orders m.

ducc0 takes the rings one by one. Where many are alike, as on a Gauss-Legendre grid, on CAR and in
HEALPix's equatorial belt, transforming them together takes a quarter of the time.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import ducc0
import numpy as np

from .._support.types import Array
from .grids import Grid
from .threads import in_pieces

_LEAST_RINGS = 16
_PIECE = 2**17  # points, which stay in cache
FEW_ORDERS = 48


class _Run(NamedTuple):
    """Neighbouring rings of one length."""

    rings: range  # in the grid
    row: int  # of the first one's sums


class Rings:
    """Those of a grid that are `chosen`, or all. Maps have the shape (n, point), and their sums by
    order (n, ring, m), with the rings in the order of `theta`."""

    def __init__(self, grid: Grid, chosen: Array | None = None) -> None:
        self._grid, self._runs = grid, []
        lengths = grid.nphi if chosen is None else grid.nphi * chosen
        edges = np.flatnonzero(np.diff(lengths, prepend=-1, append=-1))
        long = (np.diff(edges) >= _LEAST_RINGS) & (lengths[edges[:-1]] > 0)
        alike = long.repeat(np.diff(edges))
        single = ((lengths > 0) & ~alike)[grid.ring_order]
        self._single = {name: values[single] for name, values in grid.ducc_arguments.items()}
        self._order = np.r_[grid.ring_order[single], np.flatnonzero(alike)]
        self.theta, self._count = grid.theta[self._order], len(self._single.pop("theta"))
        row = self._count
        for first, end in zip(edges[:-1][long].tolist(), edges[1:][long].tolist(), strict=True):
            self._runs.append(_Run(range(first, end), row))
            row += end - first

    def _pieces(self, maps: Array, sums: Array) -> Iterator[tuple[Array, Array, slice, Any]]:
        """Views of the points and of the sums of a few rings; the rings; and, unless they start at
        longitude 0, the factors by which that turns each order."""
        grid = self._grid
        for rings, row in self._runs:
            size, turns = int(grid.nphi[rings.start]), None
            if (starts := grid.phi0[rings.start : rings.stop]).any():
                starts, kinds = np.unique(starts, return_inverse=True)
                turns = np.exp(1j * np.outer(starts, np.arange(sums.shape[-1]))).astype(sums.dtype)
            for k in range(0, len(rings), step := 16 * (1 + _PIECE // (16 * size * len(maps)))):
                some = rings[k : k + step]
                start = int(grid.ringstart[some.start])
                yield (
                    maps[:, start : start + size * len(some)].reshape(len(maps), -1, size),
                    sums[:, row + k : row + k + len(some)],
                    slice(some.start, some.stop),
                    None if turns is None else (turns, kinds[k : k + step]),
                )

    def to_points(self, sums: Array, maps: Array, nthreads: int) -> None:
        """It overwrites the sums."""
        if self._count:
            own = sums[:, : self._count]
            ducc0.sht.leg2map(leg=own, map=maps, nthreads=nthreads, **self._single)
        in_pieces(_to_points, self._pieces(maps, sums), nthreads)

    def to_orders(self, maps: Array, sums: Array, factors: Array, nthreads: int) -> None:
        """The adjoint, of the maps times a factor for each of the grid's rings."""
        if self._count:
            own = {"leg": sums[:, : self._count], "ringfactor": factors[self._order[: self._count]]}
            mmax = sums.shape[-1] - 1
            ducc0.sht.map2leg(map=maps, mmax=mmax, nthreads=nthreads, **own, **self._single)
        factors = factors.astype(maps.dtype)[:, None]
        pieces = ((a, b, factors[rings], turns) for a, b, rings, turns in self._pieces(maps, sums))
        in_pieces(_to_orders, pieces, nthreads)


_all_rings = functools.lru_cache(maxsize=64)(Rings)


def rings_of(grid: Grid, chosen: Array | None) -> Rings:
    return _all_rings(grid) if chosen is None else Rings(grid, chosen)


@functools.lru_cache(maxsize=16)
def _waves(size: int) -> Array:
    """What the real and the imaginary part of each order add to the points of a ring."""
    angles = np.outer(np.arange(FEW_ORDERS), 2 * np.pi / size * np.arange(size))
    waves = np.stack([np.cos(angles), -np.sin(angles)], axis=1).astype(np.float32)
    waves[1:] *= 2  # an order m > 0 also stands for -m
    return waves.reshape(-1, size)


def few_orders_to_points(sums: Array, grid: Grid, out: Array) -> None:
    """`Rings.to_points` for one single-precision map of at most `FEW_ORDERS` orders, on rings that
    start at longitude 0. For so few, a product of matrices is far quicker."""
    parts = sums.view(np.float32)
    for rings, points in grid.runs:
        waves = _waves(size := int(grid.nphi[rings.start]))
        np.matmul(parts[rings], waves[: parts.shape[1]], out=out[points].reshape(-1, size))


def _aliases(sums: Array, waves: Array, size: int) -> Iterator[tuple[Array, Array, bool]]:
    """The orders that a ring of `size` points takes for some of its waves, those waves, and
    whether it takes them for their conjugates."""
    half = waves.shape[-1]
    for start in range(0, sums.shape[-1], size):
        direct, mirrored = sums[..., start:][..., :half], sums[..., start + size - half + 1 :]
        yield direct, waves[..., : direct.shape[-1]], False
        if count := min(mirrored.shape[-1], half):
            yield mirrored[..., :count], waves[..., ::-1][..., :count], True


def _to_points(piece: tuple[Array, Array, slice, Any]) -> None:
    maps, sums, _rings, turns = piece
    if turns is not None:
        sums *= turns[0][turns[1]]
    size = maps.shape[-1]
    waves = np.zeros((*maps.shape[:2], size // 2 + 1), sums.dtype)
    (orders, own, _first), *others = _aliases(sums, waves, size)
    own[:] = orders
    for orders, own, mirrored in others:
        own += orders.conj() if mirrored else orders
    ducc0.fft.c2r(waves, (2,), size, False, 0, maps, 1, True)


def _to_orders(piece: tuple[Array, Array, Array, Any]) -> None:
    maps, sums, factors, turns = piece
    waves = ducc0.fft.r2c(maps, (2,))
    parts = waves.view(maps.dtype)
    parts *= factors
    for orders, own, mirrored in _aliases(sums, waves, maps.shape[-1]):
        orders[:] = own.conj() if mirrored else own
    if turns is not None:
        sums *= turns[0].conj()[turns[1]]
