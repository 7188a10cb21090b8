"""All that the statistics may know of a map's pixels."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from .._support.types import Array
from .directions import vectors_of
from .grids import Grid


class Pixelisation(Protocol):
    """Pixels on rings. Inside the package, a map holds them in the order of `grid`."""

    @property
    def grid(self) -> Grid: ...

    @property
    def exact_lmax(self) -> int:
        """Up to this multipole, an analysis is exact."""

    @property
    def lmax(self) -> int:
        """The highest multipole that the pixels hold at all."""

    @property
    def areas(self) -> Array:
        """Of the pixels, in steradians: one number if they are equal."""

    def settings(self) -> dict[str, Any]:
        """What stored files record."""

    def to_user(self, maps: Array) -> Array: ...

    def from_user(self, maps: Array) -> Array: ...

    def window(self, lmax: int, spin: int) -> Array: ...

    def aliasing(self) -> Array:
        """The spectrum of the pixels' centres as a mask, less its monopole."""

    def coarser(self, lmax: int) -> Pixelisation:
        """The coarsest version that is exact to `lmax`, or this one if none is coarser."""

    def resample(self, values: Array, other: Pixelisation) -> Array:
        """A map on other pixels: its mean over each larger one, or its value at each smaller."""

    def pixels_at(self, vectors: Array) -> Array: ...

    def neighbours(self, pixels: Array) -> Array:
        """A row for each pixel, with -1 where a neighbour is lacking."""

    def near_edge(self, kept: Array, reach: float, nthreads: int) -> Iterator[tuple[Array, Array]]:
        """In parts, the kept pixels within `reach` radians of a cut one, and the chords to it."""

    def disc(self, vector: Array, radius: float) -> Array:
        """The pixels whose centres lie in a disc."""

    def filler(self, observed: Array, spin: int) -> Callable[[Array], Array]:
        """What replaces the other pixels of maps by a smooth guess, in place."""

    def mean(self, values: Array, weights: Array | None = None) -> float:
        """Over the whole sphere; or with `weights`, over those."""
        if weights is not None:
            return self.mean(values * weights) / self.mean(weights)
        if self.areas.ndim:
            return float((values * self.areas).sum() / (4 * np.pi))
        return float(np.mean(values, dtype=float) * self.areas * self.grid.size / (4 * np.pi))

    def sample(self, values: Array, grid: Grid) -> Array:
        """A map's value in the pixel that holds each point of `grid`."""
        out = np.empty(grid.size, values.dtype)
        for tile in grid.tiles:
            vectors = vectors_of(*np.broadcast_arrays(tile.theta[:, None], tile.phi))
            out[tile.points] = values[self.pixels_at(vectors).ravel()]
        return out
