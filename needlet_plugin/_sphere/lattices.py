"""Pixels as a network of neighbours, and the same at half the resolution, on which to fill."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import ducc0
import numpy as np

from .._support.types import Array
from .healpix import children_of, power_of_two


class Lattice(Protocol):
    @property
    def size(self) -> int: ...

    @property
    def is_even(self) -> bool:
        """Whether a pixel's neighbours count alike, so that a few iterations solve for a band."""

    def angles(self, pixels: Array) -> Array:
        """Colatitude and longitude, on a new last axis."""

    def around(self, pixels: Array) -> tuple[Array, Array]:
        """Each pixel's neighbours, with -1 for one that is lacking; and their weights."""

    def halved(self) -> tuple[Lattice, Array]:
        """The coarser lattice, and the four pixels under each of its own."""

    def between(self, coarse: Any, pixels: Array) -> tuple[Array, Array]:
        """The pixels of the coarser lattice, and their weights, that interpolate to these."""


def _base(nside: int) -> Any:
    return ducc0.healpix.Healpix_Base(nside, "RING")


@dataclass(frozen=True)
class HealpixLattice:
    nside: int
    is_even = True

    @property
    def size(self) -> int:
        return 12 * self.nside**2

    def angles(self, pixels: Array) -> Array:
        return _base(self.nside).pix2ang(pixels.astype(np.int64))

    def around(self, pixels: Array) -> tuple[Array, Array]:
        found = _base(self.nside).neighbors(pixels.astype(np.int64))
        return found, found >= 0

    def halved(self) -> tuple[Lattice, Array]:
        coarse = power_of_two(self.nside) // 2
        out = np.empty((4, 12 * coarse**2), np.int32).T
        for points, children in children_of(coarse):
            if self.nside != 2 * coarse:
                children = _base(self.nside).vec2pix(_base(2 * coarse).pix2vec(children))
            out[points] = children.T
        return HealpixLattice(coarse), out

    def between(self, coarse: HealpixLattice, pixels: Array) -> tuple[Array, Array]:
        import healpy as hp

        columns, weights = hp.get_interp_weights(coarse.nside, *self.angles(pixels).T)
        return columns.T, weights.T


@dataclass(frozen=True, eq=False)
class CarLattice:
    """Whole rings that share their longitudes."""

    theta: Array
    phi: Array
    step: float  # between rings
    is_even = False

    @property
    def size(self) -> int:
        return len(self.theta) * len(self.phi)

    def angles(self, pixels: Array) -> Array:
        ring, column = np.divmod(pixels, len(self.phi))
        return np.stack([self.theta[ring], self.phi[column]], axis=-1)

    def stepped(self, pixels: Array, steps: Sequence[tuple[int, int]]) -> Array:
        (down, along), (ring, column) = (
            np.transpose(steps),
            np.divmod(pixels[:, None], len(self.phi)),
        )
        inside = (ring + down >= 0) & (ring + down < len(self.theta))
        return np.where(
            inside, (ring + down) * len(self.phi) + (column + along) % len(self.phi), -1
        )

    def around(self, pixels: Array) -> tuple[Array, Array]:
        """A neighbour counts by the side that it shares, over its distance."""
        found = self.stepped(pixels, [(-1, 0), (1, 0), (0, -1), (0, 1)])
        sines = np.sin(self.theta[:, None] + self.step * np.array([-0.5, 0.5, 0, 0]))
        weights = np.maximum(sines, self.step / 4) * 2 * np.pi / (len(self.phi) * self.step)
        weights[:, 2:] = 1 / weights[:, 2:]
        return found, weights[pixels // len(self.phi)] * (found >= 0)

    def halved(self) -> tuple[Lattice, Array]:
        rings, columns = (
            np.minimum(np.arange(0, len(axis), 2)[:, None] + [0, 1], len(axis) - 1)
            for axis in (self.theta, self.phi)
        )
        children = rings[:, None, :, None] * len(self.phi) + columns[:, None]
        coarse = CarLattice(
            self.theta[rings].mean(axis=1), self.phi[columns].mean(axis=1), 2 * self.step
        )
        return coarse, children.reshape(-1, 4).astype(np.int32)

    def between(self, coarse: CarLattice, pixels: Array) -> tuple[Array, Array]:
        ring, column = np.divmod(pixels, len(self.phi))
        rings, columns = (np.c_[k // 2, k // 2 + 2 * (k % 2) - 1] for k in (ring, column))
        rings, columns = np.clip(rings, 0, len(coarse.theta) - 1), columns % len(coarse.phi)
        found = (rings[:, :, None] * len(coarse.phi) + columns[:, None]).reshape(-1, 4)
        return found, np.broadcast_to([9, 3, 3, 1], found.shape)
