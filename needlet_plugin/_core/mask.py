"""A checked mask, which keeps what is costly to compute from it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._sphere.alm import alm_size
from .._sphere.arrays import plain_pixels
from .._sphere.grids import Grid
from .._sphere.harmonics import masked_analysis
from .._sphere.pixelisation import Pixelisation
from .._sphere.weighting import Weighting
from .._support.cache import Cache, fingerprint
from .._support.types import Array
from .._support.warn import warn

_ROUND_OFF = 1e-3  # negative weights down to this share of the peak come from smoothing
_RINGING = 0.05  # ... and down to this, from smoothing by only a pixel or two
_CHUNK = 2**15


def plain_weights(mask: Any, pixels: Pixelisation | None = None) -> Array:
    """A user's mask as new float64 weights, with missing pixels and round-off set to 0."""
    weights = plain_pixels(mask, "the mask", pixels=pixels)
    if np.isnan(weights.min()):
        weights[np.isnan(weights)] = 0
    low, peak = weights.min(), weights.max()
    if not np.isfinite([low, peak]).all():
        raise ValueError("the mask has infinite pixels: give them a finite weight, or 0")
    if -0.25 * peak < low < -_RINGING * peak:
        raise ValueError(
            f"the mask has negative weights (down to {low:.3g}), as the ringing of a smoothed "
            "sharp edge gives, and too deep to clip: use mask_apodization, or smooth it more"
        )
    if -_RINGING * peak <= low < -_ROUND_OFF * peak:
        warn(
            f"the mask rings down to {low:.2g}, as smoothed masks do, so weights up to {-low:.2g} "
            "were set to 0. mask_apodization makes a mask that does not ring"
        )
    elif low < -_ROUND_OFF * peak:
        raise ValueError(
            f"the mask has negative weights (down to {low:.3g}): a mask is 0 where the sky is "
            "cut and positive elsewhere. Check that the mask comes first and the map second"
        )
    if low < 0:
        weights[weights <= -low] = 0  # the same round-off lies on the other side of zero
    if 1 < peak < 1 + 1e-6:
        np.minimum(weights, 1, out=weights)
    return weights


class Mask:
    """Weights in the order of the grid, or None for the whole sky."""

    is_namasters = False

    def __init__(
        self, weights: Array | None, pixels: Pixelisation, lmax: int, n_iter: int, nthreads: int
    ) -> None:
        self.weights, self.pixels, self.lmax, self.n_iter = weights, pixels, lmax, n_iter
        self.nthreads, self.grid = nthreads, pixels.grid
        self.peak = 1.0 if weights is None else float(weights.max())
        if not self.peak > 0:
            raise ValueError(
                "the mask is empty: no pixel has both a positive weight and data. "
                "A mask is 1 on the sky that is kept"
            )
        self.cache = Cache(2)  # what it keeps is as large as a map

    @functools.cached_property
    def fingerprint(self) -> bytes:
        return fingerprint(self.weights, self.pixels, self.lmax, self.n_iter, self.is_namasters)

    def with_weights(self, weights: Array | None) -> Mask:
        return Mask(weights, self.pixels, self.lmax, self.n_iter, self.nthreads)

    @property
    def values(self) -> Array:
        """The weights, as ones for the whole sky."""
        return np.broadcast_to(1.0, self.grid.size) if self.weights is None else self.weights

    def relative(self) -> Array:
        """The weights over their peak, as a new array in single precision."""
        return np.divide(self.values, self.peak, out=np.empty(self.grid.size, np.float32))

    @functools.cached_property
    def is_uniform(self) -> bool:
        return self.weights is None or bool(self.weights.min() == self.peak)

    @functools.cached_property
    def observed_rings(self) -> Array | None:
        """Which rings of the grid have any weight; None if all do."""
        if self.weights is None:
            return None
        rings = self.grid.rings_with(self.weights)
        return None if rings.all() else rings

    def rings_near(self, grid: Grid, reach: float) -> Array:
        """Which rings of another grid lie within `reach` radians of a ring that has weight."""
        theta = self.grid.theta[np.s_[:] if self.observed_rings is None else self.observed_rings]
        reach += self.pixels.spacing
        first, end = (np.searchsorted(theta, grid.theta + step) for step in (-reach, reach))
        return np.asarray(end > first)

    @property
    def is_sharp(self) -> bool:
        """Whether the mask has edges, and no apodisation."""
        if self.weights is None or self.is_uniform:
            return False
        return bool(((self.weights == 0) | (self.weights == self.peak)).all())

    @functools.cached_property
    def alm(self) -> Array:
        if self.weights is None:
            alm = np.zeros(alm_size(self.lmax), np.complex128)
            alm[0] = np.sqrt(4 * np.pi)
            return alm
        return masked_analysis(
            self.weights[None], self.grid, self.lmax, self.n_iter, self.nthreads
        )[0]

    def weighting(self, *, pure: bool = False) -> Weighting:
        return self.cache(self._weighting, pure)

    def _weighting(self, pure: bool) -> Weighting:
        return Weighting(self.grid, self.weights, self.nthreads, self.alm if pure else None)

    def fill(self, maps: Array) -> Array:
        """Replace the pixels of unweighted maps that have no weight by a smooth guess, in place."""
        if self.weights is None:
            return maps
        return self.cache(self._filler, 2 * (maps.shape[-2] - 1))(maps)

    def _filler(self, spin: int) -> Callable[[Array], Array]:
        return self.pixels.filler(self.values > 0, spin, self.nthreads)

    def matches(self, other: Mask) -> bool:
        """Whether the two are one mask, but for a factor and single-precision round-off."""
        if self is other or (self.is_uniform and other.is_uniform):
            return True
        a, b = self.weights, other.weights
        if a is None or b is None or a.shape != b.shape:
            return False
        parts = (slice(start, start + _CHUNK) for start in range(0, len(a), _CHUNK))
        ratio = self.peak / other.peak
        gaps = (np.abs(a[s] - ratio * b[s]).max() for s in parts)
        return all(gap < 1e-6 * self.peak for gap in gaps)
