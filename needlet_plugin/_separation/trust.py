"""Where a cleaned map can be trusted.

An ILC leaves a share of what it removes. What it removes from a channel holds none of the preserved
component, so a mask that is made from it does not bias any test, as one from the cleaned map's own
extremes would.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._core.mask import Mask
from .._model.filled import whitening
from .._sphere.alm import filter_alm, gaussian_beam, truncate_alm
from .._sphere.harmonics import adjoint, synthesis
from .._sphere.pixelisation import Pixelisation
from .._support.types import Array
from .channels import Channels

_BROAD = 1.0  # foregrounds are cut where their rms is this many times the cleaned map's ...
_TYPICAL = 3.0  # ... and this many times their own median, which may be mostly noise
_COMPACT = 5.0  # a compact source is cut from this many sigma on ...
_FAINT = 0.5  # ... unless it is fainter than this share of the cleaned map's rms
_WIDTH = 3.0  # in degrees: the least FWHM over which an rms is taken


def _grown(pixels: Pixelisation, kept: Array, radius: float, nthreads: int) -> Array:
    kept = kept.copy()
    for near, _ in list(pixels.near_edge(kept, radius, nthreads)):
        kept[near] = False
    return kept


def trusted_sky(
    channels: Channels, alms: Sequence[Array], cleaned: Array, preserved: Array, mask: Mask
) -> Array:
    """A weight for each pixel: 0 or 1, or for polarisation with a taper between them."""
    pixels, threads, spin, lmax = mask.pixels, mask.nthreads, channels.spin, channels.lmax
    observed, ell = mask.values > 0, np.arange(lmax + 1)
    sample = np.flatnonzero(mask.values > 0.1)[:: 1 + mask.grid.size // 200_000]

    def squares(alm: Array, low: float, top: int = lmax) -> Array:
        window = (
            -np.expm1(-((ell[: top + 1] / low) ** 2))
            * (ell[: top + 1] >= 2)
            * whitening(np.ones(top + 1), 2 * top // 3, top)
        )
        alm = filter_alm(alm, window).astype(np.complex64)
        return np.square(synthesis(alm, mask.grid, threads, spin, mask.observed_rings)).sum(axis=0)

    # The weights may all but select the cleanest channel, so the second cleanest is the gauge.
    ends = np.where(
        np.abs(preserved) > 0.01 * np.abs(preserved).max(), (channels.gains != 0).sum(axis=1) - 1, 0
    )
    usable = np.flatnonzero(ends >= np.sort(ends)[-2]).tolist()
    common = int(min(np.sort(ends)[-2], 100))
    removed = {
        k: truncate_alm(alms[k], common) / preserved[k] - truncate_alm(cleaned, common)
        for k in usable
    }
    gauge = sorted(
        usable,
        key=lambda k: np.linalg.norm(
            filter_alm(removed[k], ell[: common + 1] * (ell[: common + 1] > 1.0))
        ),
    )[min(1, len(usable) - 1)]
    left, top = alms[gauge] / preserved[gauge] - cleaned, int(ends[gauge])

    fwhm = max(math.radians(_WIDTH), 10 / top)
    beam = gaussian_beam(fwhm, min(pixels.lmax, int(10 / fwhm)))
    parts = np.array([squares(left, 10, top) * observed, observed], np.float32)[:, None]
    smooth = filter_alm(adjoint(parts, mask.grid, len(beam) - 1, threads), beam)
    total, cover = synthesis(smooth, mask.grid, threads, 0, mask.observed_rings)[:, 0]
    broad, signal = (
        total / np.maximum(cover, 0.1),
        np.median(squares(cleaned, 10)[sample]) / (0.693 if spin else 0.455),
    )
    kept = broad < max(_BROAD**2 * signal, _TYPICAL**2 * np.median(broad[sample]))

    fine = squares(left, top / 3, top)
    noise = np.median(fine[sample]) / (1.386 if spin else 0.455)
    compact = fine < max(_COMPACT**2 * noise, _FAINT**2 * signal)
    kept &= _grown(pixels, compact | ~observed, 2.5 / top, threads) | ~observed
    weights = 1.0 * (kept | ~observed)
    for near, chords in pixels.near_edge(weights > 0, 2 * fwhm, threads, observed) if spin else ():
        weights[near] = (1 - np.cos(np.pi * chords / (2 * math.sin(fwhm)))) / 2
    return weights
