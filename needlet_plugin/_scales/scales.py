"""The scales that are tested, each on its own grid of points.

A scale's coefficient map is band-limited, so its statistics need no more points than its own
top multipole calls for. Each scale gets a Gauss-Legendre grid, whatever the map's NSIDE.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from .._model.noise import local_variance
from .._model.sky import SkyModel
from .._sphere.alm import alm_lmax, filter_alm, mode_density
from .._sphere.grids import Grid, gauss_grid
from .._sphere.harmonics import synthesis
from .._sphere.pixelisation import Pixelisation
from .._support.types import Array
from .hypothesis import NullHypothesis
from .moments import weighted_moments

_MIN_DEGREE = 63


@dataclass(frozen=True, eq=False)
class Scale:
    """One scale: its window, and the weighted points on which it is tested."""

    j: int
    window: Array  # b_j(l) over the model's rms at this scale, up to the window's top
    spectrum: Array  # of the filtered isotropic part of the model, in the same unit
    grid: Grid
    weights: Array  # each point's share of the kept sky
    gain: Array | None  # with uneven noise, 1 / (the local rms in that unit)
    kept_fraction: float  # of the whole sphere
    adds_noise: bool = False  # whether `moments` are of a sky with no noise, whose mean they add
    role: str = "bank"  # or one of the members' filters: "spots" or "whitened"

    @property
    def top(self) -> int:
        return len(self.window) - 1

    def standardised(self, alms: Array, nthreads: int) -> Array:
        """The coefficients over their rms in the model, for each row of `alms`."""
        maps = synthesis(filter_alm(alms, self.window)[:, None], self.grid, nthreads)[:, 0]
        if self.gain is not None:
            maps *= self.gain
        return maps

    def moments(self, alms: Array, order: int, nthreads: int) -> Array:
        return self.moments_of(self.standardised(alms, nthreads), order)

    def moments_of(self, maps: Array, order: int) -> Array:
        moments = weighted_moments(maps, self.grid, self.weights, order)
        if self.adds_noise:
            noise = self.noise_share()
            weights = self.weights * noise
            moments[:, :3] += self.position_moments(weights)[0]
            moments[:, 4] += weights.sum(dtype=float)
            moments[:, 6] += 6 * np.square(maps) @ weights + 3 * weights @ noise
        return moments

    def restricted(self, kept: Array) -> Scale:
        """This scale on the share `kept` of each point, without the rings that are then empty."""
        rings = self.grid.rings_with(kept)
        points = self.grid.per_point(rings)
        weights = (self.weights * kept)[points].astype(np.float32, copy=False)
        fraction = float(weights.sum(dtype=np.float64))
        weights /= fraction
        gain = None if self.gain is None else self.gain[points]
        return dataclasses.replace(
            self, grid=self.grid.subset(rings), weights=weights, gain=gain, kept_fraction=fraction
        )

    def position_moments(self, weights: Array) -> tuple[Array, Array]:
        """The sums of weights * n and weights * n n^T over the points."""
        first, second = np.zeros(3), np.zeros((3, 3))
        for tile in self.grid.tiles:
            # A unit vector is a factor of its ring times a factor of its longitude.
            ring = np.array([np.sin(tile.theta), np.sin(tile.theta), np.cos(tile.theta)])
            around = np.array([np.cos(tile.phi), np.sin(tile.phi), np.ones(len(tile.phi))])
            sums = (around[:, None] * around) @ tile.of(weights).T.astype(np.float64)
            first += (ring * sums[2]).sum(axis=1)
            second += (ring[:, None] * ring * sums).sum(axis=2)
        return first, second

    @functools.cached_property
    def geometry(self) -> tuple[Array, Array]:
        """The mean and the covariance of the kept points' unit vectors."""
        centre, second = self.position_moments(self.weights)
        return centre, second - np.outer(centre, centre)

    @functools.cached_property
    def isotropic_variance(self) -> float:
        return float(self.spectrum @ mode_density(self.top))

    def noise_share(self) -> Array:
        """The share of each point's variance that is uneven noise."""
        assert self.gain is not None
        return np.clip(1 - self.isotropic_variance * self.gain**2, 0, 1)

    @functools.cached_property
    def correlation_parts(self) -> tuple[Array, Array, float]:
        """Unit-variance spectra of the isotropic part and the pixel noise; the latter's share."""
        white = self.window**2 / (self.window**2 @ mode_density(self.top))
        share = 0.0 if self.gain is None else float((self.noise_share() * self.weights).sum())
        if not self.isotropic_variance:
            return white, white, share
        return self.spectrum / self.isotropic_variance, white, share

    @functools.cached_property
    def correlation(self) -> Array:
        """The spectrum of the coefficients' correlation function rho_j."""
        isotropic, white, share = self.correlation_parts
        return (1 - share) * isotropic + share * white


def noise_spectrum(null: NullHypothesis) -> Array:
    return null.model.without_signal().total()[null.component]


def split_noise_variance(model: SkyModel, component: int, window: Array, grid: Grid) -> Array:
    """The variance of the noise, filtered by `window`, at each point, as splits show it.

    Weights that knew this window's own noise would bias its sums. So where the depth was learnt
    from its multipoles, only the few largest features are kept.
    """
    learnt, top = model.noise.learnt, len(window) - 1
    assert learnt is not None
    power = window**2 * model.without_signal().total()[component, : top + 1] * mode_density(top)
    follows = learnt.follows[component, : top + 1] @ power
    lmax = min(alm_lmax(learnt.depth), top // 2 + 2)
    if power[learnt.start :].sum() > 0.03 * power.sum():
        lmax = min(lmax, round(top**0.5))
    depth = filter_alm(learnt.depth, np.cos(np.pi / 2 * (np.arange(lmax + 1) / (lmax + 1)) ** 3))
    pattern = np.exp(synthesis(depth[None].astype(np.complex64), grid, model.field.nthreads)[0])
    return power.sum() + follows * (pattern - 1)


def gain_on(null: NullHypothesis, window: Array, spectrum: Array, grid: Grid) -> Array | None:
    if null.model.uses_splits:
        variance = split_noise_variance(null.model, null.component, window, grid)
        variance = variance + spectrum @ mode_density(len(window) - 1)
        return (variance**-0.5).astype(np.float32)
    if null.model.noise.white is None:
        return None
    variance = local_variance(null.model.noise, null.field, window, grid)
    variance += spectrum @ mode_density(len(window) - 1)
    return (variance**-0.5).astype(np.float32)


def scale_grid(pixels: Pixelisation, degree: int, top: int) -> Grid:
    """Without the rings that lie many needlets away from a map's own."""
    return pixels.rings_near(gauss_grid(degree), 20 / top)


def scale_on(null: NullHypothesis, j: int, window: Array, grid: Grid, weights: Array) -> Scale:
    even = null.model.signal if null.model.uses_splits else null.model.isotropic
    spectrum = window**2 * even[null.component, : len(window)]
    return Scale(j, window, spectrum, grid, weights, gain_on(null, window, spectrum, grid), 1.0)


def whole_sky_scale(null: NullHypothesis, j: int, window: Array) -> Scale:
    # The fourth power of a coefficient map has next to no power above three times its top.
    grid = scale_grid(null.field.pixels, max(3 * len(window), _MIN_DEGREE), len(window))
    weights = grid.per_point((grid.area / (4 * np.pi)).astype(np.float32))
    return scale_on(null, j, window, grid, weights)
