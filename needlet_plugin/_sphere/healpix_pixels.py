"""HEALPix as a `Pixelisation`."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import ducc0
import numpy as np

from .._support.types import Array, frozen
from .alm import cross_spectrum, mode_density
from .directions import angles_of
from .distances import near_edge
from .filling import Filler
from .grids import Grid, healpix_grid
from .harmonics import adjoint
from .healpix import check_nestable, nside_of, power_of_two, reorder, resample
from .lattices import HealpixLattice
from .pixelisation import Pixelisation
from .pixwin import pixel_window

_ALIAS_NSIDE = 64  # aliasing depends on l / NSIDE alone, so one grid serves for all finer ones


@dataclass(frozen=True)
class Healpix(Pixelisation):
    nside: int
    nest: bool = False  # the ordering of maps from and to the user

    def __post_init__(self) -> None:
        if self.nest:
            check_nestable(self.nside)

    def __str__(self) -> str:
        return f"NSIDE {self.nside}"

    @property
    def _base(self) -> Any:
        return ducc0.healpix.Healpix_Base(self.nside, "RING")

    @property
    def grid(self) -> Grid:
        return healpix_grid(self.nside)

    @property
    def exact_lmax(self) -> int:
        return 2 * self.nside

    @property
    def lmax(self) -> int:
        return 3 * self.nside - 1

    @property
    def highest_lmax(self) -> int:
        return 4 * self.nside

    @property
    def shape(self) -> tuple[int, ...]:
        return (12 * self.nside**2,)

    @property
    def spacing(self) -> float:
        return float(self.areas) ** 0.5

    def require_own(self, values: Any, what: str) -> None:
        if (other := healpix_of(values, what)).nside != self.nside:
            raise ValueError(
                f"{what} has {other}, and the field has {self}: resample it with healpy.ud_grade"
            )

    @property
    def areas(self) -> Array:
        return np.array(np.pi / (3 * self.nside**2))

    def settings(self) -> dict[str, Any]:
        return {"nside": self.nside, "nest": self.nest}

    def to_user(self, maps: Array) -> Array:
        return reorder(maps, to_nest=True) if self.nest else maps

    def from_user(self, maps: Array) -> Array:
        return reorder(maps, to_nest=False) if self.nest else maps

    def window(self, lmax: int, spin: int, weights: Array | None = None) -> Array:
        return pixel_window(self.nside, lmax, spin=spin)

    def aliasing(self) -> Array:
        return _grid_spectrum(self.nside)

    def coarser(self, lmax: int) -> Healpix:
        return Healpix(min(self.nside, even_cells(lmax).nside))

    def resample(self, values: Array, other: Pixelisation) -> Array:
        if isinstance(other, Healpix):
            return resample(values, other.nside)
        coarse = self.coarser(2 * other.exact_lmax)
        return coarse.sample(resample(values, coarse.nside), other.grid)

    def pixels_at(self, vectors: Array) -> Array:
        return self._base.vec2pix(vectors)

    def sample(self, values: Array, grid: Grid) -> Array:
        out, base = np.empty(grid.size, values.dtype), self._base
        for tile in grid.tiles:  # angles are quicker than vectors
            angles = np.stack(np.broadcast_arrays(tile.theta[:, None], tile.phi), axis=-1)
            out[tile.points] = values[base.ang2pix(angles).ravel()]
        return out

    def neighbours(self, pixels: Array) -> Array:
        return self._base.neighbors(pixels)

    def near_edge(
        self, kept: Array, reach: float, nthreads: int, among: Array | bool = True
    ) -> Iterator[tuple[Array, Array]]:
        return near_edge(kept, reach, nthreads, among)

    def disc(self, vector: Array, radius: float) -> Array:
        runs = self._base.query_disc(np.array(angles_of(vector)), radius)
        return np.concatenate([np.arange(0), *(np.arange(*run) for run in runs)])

    def filler(self, observed: Array, spin: int, nthreads: int) -> Filler:
        return Filler(observed, spin, HealpixLattice(self.nside), nthreads)

    @property
    def can_nest(self) -> bool:
        return self.nside == power_of_two(self.nside)

    def misread(self, pixels: Array) -> Array:
        """Where these pixels' values would lie, had the user's map been in the other ordering."""
        nested = ducc0.healpix.Healpix_Base(self.nside, "NEST")
        return nested.nest2ring(pixels) if self.nest else nested.ring2nest(pixels)


def healpix_of(values: Any, what: str, nest: bool = False) -> Healpix:
    """The pixels of one of a user's maps."""
    if len(shape := np.shape(values)) != 1:
        raise ValueError(
            f"{what} has shape {shape}: pass one HEALPix map, as a 1-D array; or for CAR an enmap, "
            "or an image with wcs="
        )
    return Healpix(nside_of(shape[0], what), nest)


def even_cells(lmax: float) -> Healpix:
    """Cells of equal area that resolve `lmax`, in which to bin values or to draw them."""
    return Healpix(power_of_two(lmax / 2))


@functools.lru_cache(maxsize=8)
def _grid_spectrum(nside: int) -> Array:
    """The spectrum of the pixel centres as a mask, near their aliasing frequency of 4 NSIDE."""
    small = min(nside, _ALIAS_NSIDE)
    grid = healpix_grid(small)
    alm = adjoint(np.ones((1, grid.size)), grid, 6 * small, 1)[0]
    power = cross_spectrum(alm, alm) * mode_density(6 * small)
    power[: 3 * small] = 0
    edges = np.arange(-0.5, 6 * nside + 1) * small / nside
    total = np.interp(edges, np.arange(0.5, 6 * small + 1), np.cumsum(power))
    return frozen(np.diff(total) / mode_density(6 * nside))
