"""The analysis of a map whose mask is filled, and a model whose white noise is in the pixels.

Filtering by the inverse of a steep spectrum is what makes a statistic close to optimal. It would
amplify the steps of a mask, so those statistics filter the filled map, and cut the mask afterwards.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from .._core.footprint import footprint
from .._core.observation import LOST_TEMPLATES, Observation
from .._sphere.alm import add_alm, continued
from .._sphere.harmonics import adjoint, synthesis
from .._support.cache import digest
from .._support.types import Array
from .sky import SkyModel, observed_model, plain_variance


class FilledView:
    """How one field's maps, and simulated ones, become the alms of a filled sky."""

    def __init__(self, field: Observation) -> None:
        self.field, mask = field.without_maps(), field.mask
        self.grid, self.nthreads = mask.grid, mask.nthreads
        plain = mask.weights is None or mask.is_sharp
        self.cut = mask if plain else mask.keep("footprint", b"", lambda: footprint(mask))

    @functools.cached_property
    def weights(self) -> Array:
        """The mask over its peak, and 0 where it is filled."""
        if self.field.mask.weights is None or self.cut.weights is None:
            return np.ones(self.grid.size, np.float32)
        return (self.field.mask.weights / self.field.mask.peak * (self.cut.weights > 0)).astype(
            np.float32
        )

    def _analyse(self, maps: Array, lmax: int) -> Array:
        spin, threads = self.field.spin, self.nthreads
        if not spin:
            weighting = self.cut.weighting()
            maps = weighting.without_dipole(weighting.apply(maps), threads) / self.cut.peak
        maps = self.cut.fill(maps.astype(np.float32, copy=False))
        # One iteration on the low multipoles, which hold the power, removes most of the pixels'
        # error.
        low = adjoint(maps, self.grid, min(lmax, self.field.pixels.exact_lmax // 2), threads, spin)
        maps -= synthesis(low, self.grid, threads, spin)
        alm = adjoint(maps, self.grid, lmax, threads, spin)
        add_alm(alm, low)
        return alm

    def alms(self, seen: Observation, lmax: int, purpose: str) -> Array:
        if (key := f"filled to {lmax}") not in seen.cache:
            seen.cache[key] = self._analyse(seen.unweighted_maps(purpose), lmax)
        return seen.cache[key]

    def simulated(self, maps: Array, lmax: int) -> Array:
        """The same for an unmasked sky, which is overwritten."""
        if self.field.templates is not None:
            maps = self.field.observe(maps).unweighted_maps("deprojection")
        return self._analyse(maps, lmax)

    def key(self, model: SkyModel, *more: Any) -> bytes:
        """What a calibration for this view and this model depends on, beside the mask."""
        templates = self.field.templates and self.field.templates.inverse
        arrays = model.signal, model.noise, model.pixel_variance, self.field.beam, templates
        return digest(*arrays, self.field.lmax, self.field.remove_dipole, *more)


def pixel_model(
    field: Observation, cl: Any, noise: Any, noise_variance: Any
) -> tuple[SkyModel, int]:
    """A user's model, continued up to 3 NSIDE - 1; and the multipole up to which it was given.

    The lowest value of `noise` becomes noise in the pixels, which has no band limit.
    """
    if field.lost_templates:
        raise ValueError(LOST_TEMPLATES)
    variance = None if noise_variance is None else plain_variance(field, noise_variance)
    given, lmax = observed_model(field, cl, noise, variance), field.pixels.lmax
    if (floor := float(given.noise[:, 2:].min())) > 0:
        variance = np.full(field.npix, floor / given.pixel_area) + (
            0 if variance is None else variance
        )
    spectra = continued(given.signal, lmax), continued(np.maximum(given.noise - floor, 0), lmax)
    model = SkyModel(*spectra, variance, field.pixels)
    model.lmin = given.lmin
    return model, given.lmax


def whitening(total: Array, top: int, end: int) -> Array:
    """1 / sqrt(C_l) from l = 2 to `top`, and then tapered smoothly to 0 at `end`."""
    ell = np.arange(end + 1)
    taper = np.cos(np.pi / 2 * np.clip((ell - top) / (end + 1 - top), 0, 1)) ** 2
    return (ell >= 2) * taper / np.sqrt(np.maximum(total[: end + 1], 1e-12 * total.max()))


def bright_limit(total: Array) -> int:
    """The last multipole before a beam has left too little power to compute with."""
    return int(np.flatnonzero(total > 1e-9 * total.max())[-1])
