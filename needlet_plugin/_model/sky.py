"""The null hypothesis: an isotropic Gaussian sky, plus independent noise in each pixel."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.observation import Observation
from .._core.spectra import first_multipole, require_power, spectra_named
from .._sphere.alm import alm_lmax, dl_to_cl, filter_alm, mode_density, random_alm, truncate_alm
from .._sphere.arrays import plain_pixels, real_array
from .._sphere.grids import Grid, gauss_nodes
from .._sphere.harmonics import adjoint, synthesis
from .._sphere.legendre import to_angle, to_spectrum
from .._sphere.pixelisation import Pixelisation
from .._support.types import Array
from .._support.units import quantity_factor


class SkyModel:
    """Spectra as observed, shape (1 or 2, lmax+1), for T or for E and B; and uneven noise.

    `signal` has the beam in it. `pixel_variance` is a RING map, or None.
    """

    def __init__(
        self, signal: Array, noise: Array, pixel_variance: Array | None, pixels: Pixelisation
    ) -> None:
        self.signal, self.noise, self.pixel_variance = signal, noise, pixel_variance
        self.pixels, self.lmax, self.spin = pixels, signal.shape[1] - 1, 2 * (len(signal) - 1)
        self.isotropic = (signal + noise) * (np.arange(self.lmax + 1) >= 2)
        self.pixel_area = float(pixels.areas)
        #: The noise spectrum that the pixel noise has on average.
        self.white = 0.0 if pixel_variance is None else pixel_variance.mean() * self.pixel_area
        self.lmin = 0  # below it, the user's tables say nothing
        self._pixel_sigma: dict[int, Array] = {}

    def total(self, *, signal_is_dl: bool = False) -> Array:
        """The mean spectra of everything."""
        return (dl_to_cl(self.signal) + self.noise if signal_is_dl else self.isotropic) + self.white

    def rms(self) -> float:
        return math.sqrt((self.total() * mode_density(self.lmax)).sum())

    def _pixel_noise(self, pixels: Pixelisation, rng: np.random.Generator, count: int) -> Array:
        assert self.pixel_variance is not None
        if (size := pixels.grid.size) not in self._pixel_sigma:
            sigma = np.sqrt(
                self.pixels.resample(self.pixel_variance, pixels) * self.pixel_area / pixels.areas
            )
            self._pixel_sigma[size] = sigma.astype(np.float32)
        noise = rng.standard_normal((count, len(self.signal), size), np.float32)
        noise *= self._pixel_sigma[size]
        return noise

    def draw_alms(self, lmax: int, rng: np.random.Generator, count: int, nthreads: int) -> Array:
        """The alms of `count` unmasked skies, with the pixel noise drawn at a low NSIDE."""
        alm = random_alm(self.isotropic[:, : lmax + 1], rng, count)
        if self.pixel_variance is not None:
            coarse = self.pixels.coarser(max(lmax, 32))
            noise = self._pixel_noise(coarse, rng, count)
            alm += adjoint(noise, coarse.grid, lmax, nthreads, self.spin)
        return alm

    def draw_isotropic(
        self, rng: np.random.Generator, nthreads: int, lmax: int, *, above: int = 0
    ) -> tuple[Array, Array]:
        """One sky at full resolution without its pixel noise, and its alms up to `lmax`. It holds
        only the multipoles beyond `above`."""
        alm = random_alm(self.isotropic * (np.arange(self.lmax + 1) > above), rng, 1)[0]
        maps = synthesis(alm, self.pixels.grid, nthreads, self.spin)
        return maps, truncate_alm(alm, lmax)

    def add_pixel_noise(
        self, maps: Array, alm: Array | None, rng: np.random.Generator, nthreads: int
    ) -> None:
        """In place, to a sky's maps and to its alms."""
        if self.pixel_variance is not None:
            noise = self._pixel_noise(self.pixels, rng, 1)[0]
            maps += noise
            if alm is not None:
                alm += adjoint(noise, self.pixels.grid, alm_lmax(alm), nthreads, self.spin)

    def with_even_noise(
        self, maps: Array, alm: Array, rng: np.random.Generator, nthreads: int
    ) -> Array:
        """Add the pixel noise to `maps`; return `alm` plus the same noise at an even level."""
        if self.pixel_variance is None:
            return alm
        noise = rng.standard_normal(maps.shape, np.float32)
        maps += noise * np.sqrt(self.pixel_variance, dtype=np.float32)
        even = adjoint(noise, self.pixels.grid, alm_lmax(alm), nthreads, self.spin)
        return alm + even * math.sqrt(self.white / self.pixel_area)

    def draw_maps(self, rng: np.random.Generator, nthreads: int) -> Array:
        """One unmasked sky at full resolution."""
        maps = self.draw_isotropic(rng, nthreads, 0)[0]
        self.add_pixel_noise(maps, None, rng, nthreads)
        return maps

    def local_noise(self, window: Array, grid: Grid, nthreads: int) -> Array:
        """The variance that the pixel noise gives the map filtered by `window`, at each point."""
        assert self.pixel_variance is not None
        top = 2 * (len(window) - 1)
        theta, weights = gauss_nodes(2 * top)
        kernel = to_spectrum(weights * to_angle(window, theta, self.spin, 0) ** 2, theta, top)
        alm = adjoint(self.pixel_variance[None], self.pixels.grid, top, nthreads)
        variance = synthesis(filter_alm(alm, kernel * self.pixel_area), grid, nthreads)[0]
        return np.maximum(variance, 1e-12 * variance.max(), out=variance)


def observed_model(field: Observation, cl: Any, noise: Any, variance: Array | None) -> SkyModel:
    """The model for a user's spectra: as far in l as they and the beam go."""
    reach = functools.partial(_auto_spectra, field.spin, field.pixels.lmax)
    signal = reach(cl, "cl")
    extra = np.zeros_like(signal) if noise is None else reach(noise, "noise")
    end = min(signal.shape[1], extra.shape[1], len(field.beam))
    model = SkyModel(
        signal[:, :end] * field.beam[:end] ** 2, extra[:, :end], variance, field.pixels
    )
    model.lmin = first_multipole(cl, extra)
    return model


def _auto_spectra(spin: int, keep: int, cl: Any, what: str) -> Array:
    names = ["EE", "BB"] if spin else ["TT"]
    if spin and isinstance(cl, Sequence | np.ndarray):
        if len(cl) == 4:
            names = ["EE", "EB", "BE", "BB"]
        elif what == "noise" and np.ndim(cl[:1]) == 1:
            cl = [cl, cl]
    spectra = spectra_named(cl, names, what, 2, keep)
    if spectra[1:-1].any():
        raise ValueError(
            f"{what} has four rows, read as EE, EB, BE, BB, and its EB is not zero, which the "
            "tests do not model: pass [EE, BB] (healpy's order is TT, EE, BB, TE)"
        )
    spectra = spectra[[0, -1]] if spin else spectra
    spectra[:, :2] = 0
    require_power(spectra, what)
    return spectra


def plain_variance(field: Observation, variance: Any, *, allow_zero: bool = False) -> Array:
    """A user's noise variance map in RING order. Unobserved pixels get the observed mean."""
    factor = quantity_factor(variance, 2, "noise_variance")
    if np.ndim(variance) == 0:
        variance = np.full(field.npix, real_array(variance, "noise_variance"))
    values = plain_pixels(variance, "noise_variance") * factor
    if len(values) != field.npix:
        raise ValueError(
            f"noise_variance has {len(values)} pixels, but the field has {field.pixels}: "
            "give the variance of each of the map's pixels"
        )
    values = field.pixels.from_user(values)
    weights = field.mask.weights
    observed = np.ones(len(values), bool) if weights is None else weights > 0
    seen = values[observed]
    if not (np.isfinite(seen).all() and seen.min() >= 0 and (allow_zero or seen.max() > 0)):
        raise ValueError(
            "noise_variance is missing, infinite or negative in observed pixels, or zero in all: "
            "mask the pixels that have no variance"
        )
    values[~observed] = seen.mean()
    return values
