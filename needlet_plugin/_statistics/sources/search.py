"""Where are the point sources, and how bright are they?"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.field import NeedletField, observation_of
from ..._core.spectra import GivenSpectra
from ..._laws.discoveries import adjusted, check_fdr
from ..._model.filled import FilledView, pixel_model
from ..._model.sky import plain_variance
from ..._sphere.alm import filter_alm
from ..._sphere.directions import lonlat_of
from ..._sphere.extrema import GRID_SHARE, ROUGH_SHARE, SampledField
from ..._support.limits import check_seed
from ..._support.types import Array, Progress, no_progress
from ..._support.units import jansky_per_microkelvin
from .catalogue import SourceCatalogue
from .matched_filter import CELLS, MatchedFilter, own_filled_model

_LOBE_ERROR = 0.03
_CROWDED = 1.7  # by chance, under 1 source in 100 has so much more scatter around it


def _without_side_lobes(
    matched: MatchedFilter, vectors: Array, fluxes: Array, errors: Array, level: float
) -> tuple[Array, Array]:
    """From the brightest down, subtract each source's filtered profile at the others.

    Returns the fluxes and errors. A lobe is known only to a few percent, which adds to the latter.
    """
    from scipy.spatial import KDTree

    chords, profile = matched.profile
    envelope = np.maximum.accumulate(np.abs(profile)[::-1])[::-1]
    tree, fluxes, variances = KDTree(vectors), fluxes.copy(), errors**2
    waiting, links = np.ones(len(fluxes), bool), []
    for k in np.argsort(-fluxes / errors):
        waiting[k] = False
        if fluxes[k] < level * math.sqrt(variances[k]):
            continue
        reach = np.interp(-0.05 * errors[k] / fluxes[k], -envelope, chords)
        near = np.array([n for n in tree.query_ball_point(vectors[k], reach) if waiting[n]], int)
        apart = np.linalg.norm(vectors[near] - vectors[k], axis=1)
        lobes = np.interp(apart, chords, profile)
        fluxes[near] -= fluxes[k] * lobes
        variances[near] += (_LOBE_ERROR * fluxes[k] * np.interp(apart, chords, envelope)) ** 2
        links.append((k, near, lobes))
    true = np.where(fluxes > (level + 1) * np.sqrt(variances), fluxes, 0)
    for k, near, lobes in links:  # and the fainter sources' lobes at the brighter ones
        fluxes[k] -= true[near] @ lobes
    return fluxes, np.sqrt(variances)


def find_sources(
    field: NeedletField | Any,
    cl: GivenSpectra | None = None,
    *,
    noise: GivenSpectra | None = None,
    noise_variance: ArrayLike | None = None,
    fdr: float = 0.05,
    frequency_ghz: float | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> SourceCatalogue:
    r"""Find point sources in a temperature map, with a matched needlet filter.

    The window that best shows a source of beam :math:`b_\ell` against a sky of total spectrum
    :math:`C_\ell` is :math:`b_\ell / C_\ell`. It is used up to ``3 * nside - 1``, with a gentle
    taper, on the filled map. Its maxima get p-values from the law of peak heights.

    Parameters
    ----------
    field : NeedletField or NmtField
        Its beam is the shape of a source, so give it up to ``3 * nside - 1``.
    cl : array or mapping, optional
        The sky's C_l with no beam. By default the map's own spectrum is used, with its noise.
    noise : array or mapping, optional
        An isotropic noise spectrum N_l, to go with `cl`.
    noise_variance : array of shape (npix,), optional
        The variance of independent noise in each pixel.
    fdr : float
        The false-discovery rate: the share of the detections that may be chance, on average.
    frequency_ghz : float, optional
        The map's frequency, for fluxes in Jy. The map must then be in µK.
    seed : int
        Of the few skies that measure what the mask's edges do.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.

    Returns
    -------
    SourceCatalogue
    """
    seen, fdr, run = (
        observation_of(field),
        check_fdr(fdr),
        (check_seed(seed), progress or no_progress),
    )
    if seen.spin:
        raise ValueError("sources are found in temperature: pass a field of one map")
    to_jy = None if frequency_ghz is None else jansky_per_microkelvin(frequency_ghz)
    view = FilledView(seen)
    alm = view.alms(seen, seen.pixels.lmax, "find_sources")[0]
    if cl is None:
        if noise is not None:
            raise ValueError("with cl=None the noise is part of the map's own spectrum: drop noise")
        variance = None if noise_variance is None else plain_variance(seen, noise_variance)
        matched = MatchedFilter(view, own_filled_model(view, alm, variance), *run)
    else:
        model = pixel_model(seen, cl, noise, noise_variance)[0]
        matched = seen.mask.keep(
            "sources", view.key(model, seed), lambda: MatchedFilter(view, model, *run)
        )
    sampled, notes = SampledField(filter_alm(alm, matched.window), seen.nthreads), []
    # The errors are the model's, unless there is none or the map plainly has another scatter.
    scatter, uncertainty, local = matched.scatter(sampled)
    if cl is None:
        notes.append("The filter and the errors are from the map's own spectrum.")
    elif abs(scatter - 1) > 0.03 + 4 * uncertainty:
        notes.append(
            f"The filtered map scatters {scatter:.3g} times as much as the model says, and "
            "the errors are scaled to that."
        )
    else:
        scatter = 1.0
    if local is None:
        local = np.full(CELLS.grid.size, scatter)
    else:
        notes.append(
            "The filtered map scatters more in some regions than in others, and the errors "
            "follow that."
        )

    def errors_at(vectors: Array) -> tuple[Array, Array]:
        errors, near_mask = matched.errors(vectors)
        return errors * local[CELLS.pixels_at(vectors)], near_mask

    def expected(snr: Array) -> Array:
        return matched.count * matched.law.pvalue(snr)

    level = matched.law.height(fdr)
    vectors, heights = sampled.rough_maxima(
        1, GRID_SHARE * level * local.min() * matched.least_error
    )
    highest = heights / ROUGH_SHARE / errors_at(vectors)[0]
    chosen = (adjusted(expected(highest)) < fdr) & (highest > level)
    chosen[np.argsort(-highest)[:10]] = True
    vectors, fluxes, good = sampled.refined(vectors[chosen], np.ones(chosen.sum()))
    errors, near_mask = errors_at(vectors)
    good &= np.isfinite(errors)
    vectors, fluxes, errors, near_mask = (
        values[good] for values in (vectors, fluxes, errors, near_mask)
    )
    # Extended emission has many bumps, and a source within it has to stand out from those.
    around = matched.scatter_around(sampled, vectors, fluxes)
    errors = np.where(around > _CROWDED * errors, around, errors)
    fluxes, errors = _without_side_lobes(matched, vectors, fluxes, errors, level + 1)
    if matched.edge_share > 0.3:
        notes.append(
            f"Warning: {matched.edge_share:.0%} of the observed sky is near the mask, where the "
            "errors are on the safe side, so there are fewer false detections than fdr allows."
        )
    if matched.beam_end > 0.05:
        notes.append(
            f"The pixels hardly resolve the beam, which is still {matched.beam_end:.2f} at the "
            "highest multipole. Amplitudes count the multipoles below that only, so a source's "
            "true peak is higher. Fluxes are not affected."
        )
    rates = adjusted(expected(snr := fluxes / errors))
    order = np.argsort(-snr)[: ((rates <= fdr) & (snr > level)).sum()]
    lon, lat = lonlat_of(vectors[order]).T
    return SourceCatalogue(
        lon_deg=lon,
        lat_deg=lat,
        amplitude=fluxes[order] * matched.peak,
        error=errors[order] * matched.peak,
        snr=snr[order],
        flux_jy=None if to_jy is None else fluxes[order] * to_jy,
        flux_error_jy=None if to_jy is None else errors[order] * to_jy,
        near_mask=near_mask[order],
        pvalue=float(rates.min(initial=1)),
        fdr=fdr,
        notes=tuple(notes),
        _geometry=(seen.pixels, matched.fwhm),
        _footprint=matched.footprint,
    )
