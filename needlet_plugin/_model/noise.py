"""Gaussian noise, as a spectrum and a variance map describe it."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.observation import Observation
from .._sphere.alm import autos, continued, filter_alm, random_alm, to_length
from .._sphere.arrays import plain_pixels, real_array
from .._sphere.grids import Grid, gauss_nodes
from .._sphere.harmonics import adjoint, synthesis
from .._sphere.legendre import to_angle, to_spectrum
from .._sphere.pixelisation import Pixelisation
from .._support.cache import Cache, Fingerprinted
from .._support.types import Array
from .._support.units import quantity_factor


@dataclass(frozen=True, eq=False)
class Learnt(Fingerprinted):
    """What maps of the noise show, beyond its spectrum and its variance map."""

    depth: Array  # the alms of the logarithm of the local variance over its mean
    start: int  # the lowest multipole of the maps that `depth` was made from
    count: int  # of independent maps
    of_splits: bool  # or else of simulations
    # The rest have the shape (n_modes, reach+1).
    follows: Array  # the share of the noise whose variance follows the depth
    misfit: Array  # the variance over the sky of the true local variance, over that one
    unmodelled: Array  # ... and of that one, over what the spectrum and variance map give
    n_modes: Array  # that those three are measured from
    scatter: Array  # the variance that the noise gives a power, over what the model gives it
    dof: Array  # of `scatter`

    def up_to(self, lmax: int) -> Learnt:
        ell = np.minimum(np.arange(lmax + 1), self.dof.shape[1] - 1)
        return dataclasses.replace(self, **{k: getattr(self, k)[:, ell] for k in BY_MULTIPOLE})


BY_MULTIPOLE = ("follows", "misfit", "unmodelled", "n_modes", "scatter", "dof")


@dataclass(frozen=True, eq=False)
class GaussianNoise(Fingerprinted):
    """One field's noise: an isotropic part, and a rest that is independent from pixel to pixel."""

    pixels: Pixelisation
    spectra: Array  # of the isotropic part: (n_modes, n_modes, reach+1), zero above its end
    white: Array | None = None  # the power of the rest in each pixel: its variance times its area
    level: float = 0.0  # the mean of `white` under the squared mask, which is its spectrum
    learnt: Learnt | None = None  # if the noise was measured, and not stated
    #: The spectrum of a further part, which is correlated between pixels but as uneven as `white`.
    coloured: Array | None = None
    cache: Cache = dataclasses.field(default_factory=lambda: Cache(4), init=False, compare=False)

    def _sigma(self, pixels: Pixelisation) -> Array:
        assert self.white is not None
        return np.sqrt(self.pixels.resample(self.white, pixels) / pixels.areas).astype(np.float32)

    def sigma(self, pixels: Pixelisation) -> Array:
        """The rms of the rest, in these pixels or coarser ones."""
        return self.cache(self._sigma, pixels)

    def standard(self, pixels: Pixelisation, rng: np.random.Generator, count: int) -> Array:
        """The rest over its `sigma`: (count, n_modes, npix), on these pixels or coarser ones."""
        maps = rng.standard_normal((count, len(self.spectra), pixels.grid.size), np.float32)
        if self.coloured is not None:
            alm = random_alm(self.coloured[:, : pixels.lmax + 1] / self.level, rng, count)
            maps += synthesis(alm, pixels.grid, 1) * np.sqrt(pixels.areas)
        return maps

    def draw(self, pixels: Pixelisation, rng: np.random.Generator, count: int) -> Array:
        maps = self.standard(pixels, rng, count)
        maps *= self.sigma(pixels)
        return maps

    def uneven_power(self, lmax: int) -> Array | float:
        """The mean spectra of all that is not isotropic."""
        return self.level + (0 if self.coloured is None else to_length(self.coloured, lmax))

    def in_pixels(self) -> GaussianNoise:
        """The spectrum's lowest value is taken as noise in the pixels."""
        if not (floor := white_floor(self.spectra)):
            return self
        diagonal = np.eye(len(self.spectra), dtype=bool)[..., None]
        spectra = np.where(diagonal, np.maximum(self.spectra - floor, 0), self.spectra)
        even = np.broadcast_to(floor, self.pixels.grid.size)
        white = even if self.white is None else self.white + floor
        return GaussianNoise(self.pixels, spectra, white, self.level + floor, self.learnt)

    def ending_at(self, lmax: int) -> GaussianNoise:
        """The noise of a map that holds nothing above `lmax`."""
        below = np.arange(self.spectra.shape[-1]) <= lmax
        return dataclasses.replace(self, spectra=self.spectra * below)


def white_floor(spectra: Array) -> float:
    return float(autos(spectra)[:, 2:].min())


def is_uneven(noise: GaussianNoise) -> bool:
    return noise.white is not None and bool(np.ptp(noise.white) > 1e-9 * noise.level)


def local_variance(noise: GaussianNoise, field: Observation, window: Array, grid: Grid) -> Array:
    """What the pixel noise adds to the variance of the map filtered by `window`, at each point."""
    assert noise.white is not None
    top, threads = 2 * (len(window) - 1), field.nthreads
    theta, weights = gauss_nodes(2 * top)
    kernel = to_spectrum(weights * to_angle(window, theta, field.spin, 0) ** 2, theta, top)
    beyond = noise.level * (
        field.pixels.span != (0, np.pi)
    )  # the noise goes on past a band's rings
    alm = adjoint(noise.white[None] - beyond, field.pixels.grid, top, threads)
    alm[0, 0] += beyond * math.sqrt(4 * np.pi)
    variance = synthesis(filter_alm(alm, kernel), grid, threads)[0]
    return np.maximum(variance, 1e-12 * variance.max(), out=variance)


def white_power(field: Observation, variance: Any) -> Array:
    """A user's variance map times the pixels' areas. Unobserved pixels get the observed mean."""
    factor = quantity_factor(variance, 2, "noise_variance")
    if np.ndim(variance) == 0:
        variance = np.full(field.pixels.shape, real_array(variance, "noise_variance"))
    values = plain_pixels(variance, "noise_variance", pixels=field.pixels) * factor
    observed = field.mask.values > 0
    values = np.where(observed, field.pixels.from_user(values) * field.pixels.areas, 0)
    if not (np.isfinite(values).all() and values.min() >= 0):
        raise ValueError(
            "noise_variance is missing, infinite or negative in observed pixels: "
            "mask the pixels that have no variance"
        )
    values[~observed] = field.pixels.mean(values, observed)
    return values


def gaussian_noise(field: Observation, spectra: Array | None, variance: Any) -> GaussianNoise:
    """From checked spectra and a user's variance map. Either may be None, or zero."""
    count = len(field.polarisation.modes)
    if spectra is None:
        spectra = np.zeros((count**2, field.reach + 1))
    identity = np.eye(count).reshape(-1, 1)
    # Short spectra go on from their white floor, unless the map itself ends where they do.
    floor = white_floor(spectra.reshape(count, count, -1)) * identity
    end = spectra.shape[1] - 1 if field.end < spectra.shape[1] else field.end
    spectra = np.c_[spectra, (floor + continued(spectra - floor, end))[:, spectra.shape[1] :]]
    if field.band_limit is not None:
        spectra = spectra[:, : field.band_limit + 1]
    spectra = to_length(spectra, field.reach).reshape(count, count, -1)
    if variance is None or not (white := white_power(field, variance)).any():
        return GaussianNoise(field.pixels, spectra)
    return GaussianNoise(
        field.pixels, spectra, white, field.pixels.mean(white, field.mask.values**2)
    )
