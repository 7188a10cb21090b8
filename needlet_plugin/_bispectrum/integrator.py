"""From one sky's alms to the integrals of three of its filtered maps, over the observed sky."""

from dataclasses import dataclass

import numpy as np

from .._core.observation import Observation
from .._sphere.alm import cross_spectrum, filter_alm
from .._sphere.grids import gauss_grid
from .._sphere.harmonics import adjoint, synthesis
from .._sphere.healpix_pixels import even_cells
from .._sphere.threads import matrix_threads, ordered_map
from .._support.types import Array, summed

_CELL_LMAX = 128  # the linear term follows the noise and the mask up to this multipole
_MAP_BYTES = 3e8  # the filtered maps are made for a few rings at a time
_TILE = 4096


@dataclass(frozen=True, eq=False)
class Sums:
    """Weighted integrals of one sky's filtered maps x_a."""

    cubes: Array  # of x_a x_b x_c, for each triple
    squares: Array  # of x_a**2
    cells: Array  # of x_a over each cell: (n_scales, n_cells)
    pairs: Array | None = None  # of x_a x_b over each cell, for the `Integrator.pairs`
    with_probe: Array | None = None  # of x_a times one other map


class Integrator:
    """It uses a Gauss-Legendre grid, on which a product of three maps is integrated exactly."""

    def __init__(self, filters: Array, triples: Array, weights: Array, field: Observation) -> None:
        """`weights` is a map on the field's pixels."""
        from scipy import sparse

        self.filters, self.triples, self._threads = filters, triples, field.nthreads
        ranges = np.array([np.flatnonzero(row)[[0, -1]] for row in filters])
        self._tops, lmax = ranges[:, 1], filters.shape[1] - 1
        bins, coarse = even_cells(min(_CELL_LMAX, max(lmax, 8))), field.pixels.coarser(2 * lmax)
        grid = gauss_grid(3 * lmax)
        # A point counts by the mean weight of the pixels around it.
        weights = field.pixels.resample(weights, coarse).astype(np.float32)
        rings = np.flatnonzero(
            np.maximum.reduceat(coarse.sample(weights, grid), grid.ringstart) > 0
        )
        self._parts = []
        for chosen in np.array_split(rings, 1 + int(4 * len(filters) * grid.size / _MAP_BYTES)):
            part = grid.subset(np.isin(np.arange(len(grid.theta)), chosen))
            measure = coarse.sample(weights, part) * part.per_point(part.area).astype(np.float32)
            cells = bins.sample(np.arange(bins.grid.size, dtype=np.int32), part)
            binner = sparse.csc_matrix(
                (measure, cells, np.arange(part.size + 1)), (bins.grid.size, part.size)
            )
            self._parts.append((part, measure, binner))
        self.cell_areas: Array = summed(
            np.asarray(binner.sum(axis=1, dtype=float))[:, 0] for _, _, binner in self._parts
        )
        self.area = float(self.cell_areas.sum())
        #: The pairs a <= b of scales whose product has power on the scale of the cells.
        self.pairs = np.argwhere(
            np.triu(ranges[None, :, 0] - ranges[:, None, 1] < bins.exact_lmax // 2)
        )

    def mask_spectrum(self) -> Array:
        lmax = 3 * (self.filters.shape[1] - 1)
        alm = summed(
            adjoint(measure[None], part, lmax, self._threads, weighted=False)[0]
            for part, measure, _ in self._parts
        )
        return cross_spectrum(alm, alm)

    def __call__(self, alm: Array, probe: Array | None = None) -> Sums:
        """With the alms of a `probe`, also the sums that a calibration needs."""
        n, threads = len(self.filters), self._threads
        alms = [
            filter_alm(alm, row[: top + 1]).astype(np.complex64)[None]
            for row, top in zip(self.filters, self._tops, strict=True)
        ]
        cubes, squares, with_probe = np.zeros((n, n, n)), np.zeros(n), np.zeros(n)
        cells, pairs = (np.zeros((count, len(self.cell_areas))) for count in (n, len(self.pairs)))
        a, b, c = self.triples.T
        lowest = [b[c == k].min(initial=k) for k in range(n)]
        for part, measure, binner in self._parts:
            maps = np.empty((n, part.size), np.float32)
            for row, one in zip(maps, alms, strict=True):
                row[:] = synthesis(one, part, threads)[0]
            cells += [binner @ row for row in maps]

            def tiles(start: int, _: int, maps: Array = maps, measure: Array = measure) -> Array:
                found = np.zeros((n + 1, n, n))
                for first in range(start, min(start + 32 * _TILE, len(measure)), _TILE):
                    x = np.ascontiguousarray(maps[:, first : first + _TILE])
                    weighted = x * measure[first : first + _TILE]
                    found[n, 0] += np.einsum("ap,ap->a", weighted, x)
                    for k, low in enumerate(lowest):
                        found[k, low : k + 1, : k + 1] += (weighted[k] * x[low : k + 1]) @ x[
                            : k + 1
                        ].T
                return found

            with matrix_threads(1):
                found = summed(
                    ordered_map(
                        tiles,
                        range(0, part.size, 32 * _TILE),
                        threads if part.size > 32 * _TILE else 1,
                        small=True,
                    )
                )
            cubes, squares = cubes + found[:n], squares + found[n, 0]
            if probe is not None:
                pairs += [binner @ (maps[i] * maps[k]) for i, k in self.pairs]
                with_probe += maps @ (
                    measure * synthesis(probe[None].astype(np.complex64), part, threads)[0]
                )
        extra = (None, None) if probe is None else (pairs, with_probe)
        return Sums(cubes[c, b, a], squares, cells, *extra)

    def linear_term(self, cells: Array, products: Array) -> Array:
        """<x_a x_b> x_c and its two partners, from the mean `products` of the pairs in each
        cell."""
        n = len(self.filters)
        terms = np.zeros((n, n, n))
        terms[tuple(self.pairs.T)] = products @ cells.T
        a, b, c = self.triples.T
        return terms[a, b, c] + terms[a, c, b] + terms[b, c, a]
