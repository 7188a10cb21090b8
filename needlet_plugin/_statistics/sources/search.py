"""Where are the point sources, and how bright are they?"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.field import NeedletField, observation_of
from ..._core.observation import Observation
from ..._core.spectra import GivenSpectra
from ..._core.splits import with_constant_weights
from ..._core.unstated import require_small_shift, window_loss
from ..._distributions.discoveries import adjusted, check_fdr
from ..._distributions.distributions import ramp, student_deviate
from ..._distributions.null_sample import NullSample
from ..._distributions.peak_heights import simulated_counts
from ..._model.arguments import model_from_total, tested_model
from ..._model.filled import FilledView
from ..._model.noise_errors import noise_model_fails, unknown_noise
from ..._scales.split_noise import LocalNoise, glitch_caveats
from ..._simulation.campaign import Campaign, affordable_skies
from ..._simulation.checkpoint import Measured
from ..._simulation.engine import Engine
from ..._sphere.alm import filter_alm
from ..._sphere.directions import lonlat_of
from ..._sphere.extrema import GRID_SHARE, ROUGH_SHARE, SampledField
from ..._support.caveats import Caveat
from ..._support.result import VALIDATED_FLOOR
from ..._support.types import Array, Progress
from ..._support.units import in_ghz, jansky_per
from ..._support.warn import warn
from .catalogue import SourceCatalogue
from .matched_filter import CELLS, MatchedFilter, own_filled_spectrum

_SIGNS = {"positive": [1], "negative": [-1], "both": [1, -1]}
_STRONG = 5.0  # a source of the other sign has lobes that matter only from this height on
_LOBE_ERROR = 0.03
_MOSTLY_EDGE = 0.3  # with more of the sky near the mask, the formula's errors are far too cautious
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
    signs = np.sign(fluxes)
    waiting, links = np.ones(len(fluxes), bool), []
    for k in np.argsort(-np.abs(fluxes) / errors):
        waiting[k] = False
        if signs[k] * fluxes[k] < level * math.sqrt(variances[k]):
            continue
        reach = np.interp(-0.05 * errors[k] / abs(fluxes[k]), -envelope, chords)
        near = np.array([n for n in tree.query_ball_point(vectors[k], reach) if waiting[n]], int)
        apart = np.linalg.norm(vectors[near] - vectors[k], axis=1)
        lobes = np.interp(apart, chords, profile)
        fluxes[near] -= fluxes[k] * lobes
        variances[near] += (_LOBE_ERROR * fluxes[k] * np.interp(apart, chords, envelope)) ** 2
        links.append((k, near, lobes))
    true = np.where(signs * fluxes > (level + 1) * np.sqrt(variances), fluxes, 0)
    for k, near, lobes in links:  # and the fainter sources' lobes at the brighter ones
        fluxes[k] -= true[near] @ lobes
    return fluxes, np.sqrt(variances)


def _candidates(
    matched: MatchedFilter,
    alm: Array,
    has_model: bool,
    fdr: float,
    signs: Sequence[int],
    noise: LocalNoise | None = None,
) -> tuple[Array, Array, Array, Array, list[Caveat]]:
    """The directions, fluxes and errors of all that may be sources; which are near the mask; and
    what there is to say of the errors."""
    sampled, notes = SampledField(filter_alm(alm, matched.window), matched.view.nthreads), []
    pixels = matched.view.field.pixels
    variance = noise.variance if noise else np.broadcast_to(1.0, pixels.grid.size)
    # The errors pass from the model's to the map's own as the two come to differ plainly.
    scatter, differs, local = matched.scatter(sampled, variance)
    if not has_model:
        notes.append("The errors are from the map's own scatter.")
    elif (scatter := scatter**differs) != 1:
        notes.append(f"The errors are {scatter:.3g} times the model's, as the map scatters so.")
    if np.ptp(local):
        notes.append(
            "The filtered map scatters more in some regions than in others, and the errors "
            "follow that."
        )
    local = scatter * local

    def errors_at(vectors: Array) -> tuple[Array, Array]:
        errors, near_mask = matched.errors(vectors)
        errors = errors * np.sqrt(variance[pixels.pixels_at(vectors)])
        return errors * local[CELLS.pixels_at(vectors)], near_mask

    level, starts = matched.heights.height(fdr), []
    least = (
        local.min()
        * matched.least_error
        * variance.min(where=matched.view.weights > 0, initial=1) ** 0.5
    )
    for sign in (1, -1):
        floor = level if sign in signs else _STRONG
        vectors, heights = sampled.rough_maxima(sign, GRID_SHARE * floor * least)
        highest = heights / ROUGH_SHARE / errors_at(vectors)[0]
        chosen = (adjusted(matched.expected(highest)) < fdr) & (highest > floor)
        chosen[np.argsort(-highest)[: 10 * (sign in signs)]] = True
        starts.append(np.c_[vectors[chosen], np.full(chosen.sum(), sign)])
    vectors, kinds = (start := np.concatenate(starts))[:, :3], start[:, 3]
    vectors, heights, good = sampled.refined(vectors, kinds)
    errors, near_mask = errors_at(vectors)
    good &= np.isfinite(errors) & (heights > 0)
    vectors, fluxes, errors, near_mask, kinds = (
        v[good] for v in (vectors, kinds * heights, errors, near_mask, kinds)
    )
    # Extended emission has many bumps, and a source within it has to stand out from those.
    around = matched.scatter_around(sampled, vectors, fluxes)
    errors = errors + (around - errors) * ramp(around / errors / _CROWDED, 0.85)
    fluxes, errors = _without_side_lobes(matched, vectors, fluxes, errors, level + 1)
    wanted = np.isin(kinds, signs) & (kinds * fluxes > 0)
    caveats = [Caveat("own_variance", note) for note in notes]
    return vectors[wanted], fluxes[wanted], errors[wanted], near_mask[wanted], caveats


def _highest(
    matched: MatchedFilter, has_model: bool, signs: Sequence[int], seen: Observation
) -> Measured:
    alm = matched.view.alms(seen, seen.pixels.lmax)[0]
    fluxes, errors = _candidates(matched, alm, has_model, 0.05, signs)[1:3]
    return {"highest": np.array([(np.abs(fluxes) / errors).max(initial=0)])}


def _highest_sample(
    matched: MatchedFilter,
    has_model: bool,
    signs: Sequence[int],
    engine: Engine,
    campaign: Campaign | None = None,
) -> NullSample:
    """Of the user's skies, or else of the model's."""
    campaign = campaign or Campaign(affordable_skies(matched.model.field, 400))
    measure = functools.partial(_highest, matched, has_model, signs)
    sample = campaign.run(engine, matched.model, measure, statistic="sources")["highest"]
    return dataclasses.replace(sample, values=sample.values.ravel())


def _differences_at(matched: MatchedFilter, seen: Observation, vectors: Array) -> Array:
    """The rms of the splits' filtered differences."""
    squares = np.zeros(len(vectors))
    for part in seen.differences if len(vectors) else ():
        alm = matched.view.alms(part, seen.pixels.lmax)[0]
        squares += SampledField(filter_alm(alm, matched.window), seen.nthreads).at(vectors) ** 2
    return np.sqrt(squares / len(seen.differences))


def _caveats(matched: MatchedFilter, end: int, lmax: int) -> Iterator[Caveat]:
    if end < lmax:
        yield Caveat(
            "band_limit", f"The map holds nothing above l = {end}, so the filter ends there."
        )
    if matched.beam_end > 0.05:
        yield Caveat(
            "unresolved_beam",
            f"The pixels hardly resolve the beam, which is still {matched.beam_end:.2f} at the "
            "highest multipole. Amplitudes count the multipoles below that only, so a source's "
            "true peak is higher. Fluxes are not affected.",
        )


def find_sources(
    field: NeedletField | Any,
    cl: GivenSpectra | None = None,
    *,
    noise: GivenSpectra | None = None,
    noise_variance: ArrayLike | None = None,
    fdr: float = 0.05,
    frequency_ghz: float | None = None,
    sign: str = "positive",
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **simulations: Any,
) -> SourceCatalogue:
    r"""Find point sources in a temperature map, with a matched needlet filter.

    The window that best shows a source of beam :math:`b_\ell` against a sky of total spectrum
    :math:`C_\ell` is :math:`b_\ell / C_\ell`. It is used up to ``3 * nside - 1``, with a gentle
    taper, on the filled map. Its maxima get p-values from the distribution of peak heights.

    Parameters
    ----------
    field : NeedletField or NmtField
        Its beam is the shape of a source, so give it up to ``3 * nside - 1``.
    cl : array or mapping, optional
        The sky's C_l with no beam. By default the map's own spectrum is used, with its noise.
    noise : array or mapping, optional
        An isotropic noise spectrum N_l, to go with `cl`.
    noise_variance : array of shape (npix,), optional
        The variance of independent noise in each pixel (of Q and of U, for spin 2).
    fdr : float
        The false-discovery rate: the share of the detections that may be chance, on average.
    frequency_ghz : float, optional
        The map's frequency, for fluxes in Jy. A field that knows no unit is taken to be in µK.
    sign : {"positive", "negative", "both"}
        "negative" finds decrements, such as galaxy clusters make below 217 GHz.
    seed : int
        Of the few skies that measure what the mask's edges do.
    executor : concurrent.futures.Executor, optional
        Where the skies are simulated. The result does not depend on it.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.
    **simulations
        `simulator` and `n_sims`, or `files`, with the other options of
        `NeedletEstimator.calibrate`. The highest peaks of those skies, which hold no source,
        then say what chance gives.

    Returns
    -------
    SourceCatalogue
    """
    seen, fdr, campaign = observation_of(field), check_fdr(fdr), Campaign.of(simulations)
    engine = Engine(seed, seen.nthreads, progress, executor)
    view = FilledView(seen)
    lmax = seen.pixels.lmax
    if seen.spin:
        raise ValueError("sources are found in temperature: pass a field of one map")
    if (signs := _SIGNS.get(sign)) is None:
        raise ValueError(f"sign must be one of {', '.join(_SIGNS)}, not {sign!r}")
    to_jy = None if frequency_ghz is None else jansky_per(seen.unit or "uK", frequency_ghz)
    if frequency_ghz is not None and to_jy is None:
        warn(f"there are no fluxes in the unit {seen.unit!r}: state one such as mK or MJy/sr")
    alm = view.alms(seen, lmax)[0]
    end = min(seen.end, view.end_of(seen, lmax) or lmax)
    if cl is None:
        model = model_from_total(seen, own_filled_spectrum(view, alm), noise, noise_variance)
    else:
        model = tested_model(seen, cl, noise, noise_variance)
    view.require_room(end)
    model = (model.ending_at(end) if end < lmax else model).in_pixels()
    matched = seen.mask.cache(MatchedFilter, model, end, engine)
    has_model = cl is not None and model.noise.learnt is None
    local = None
    if model.uses_splits and campaign is None:  # the noise is known for this mean of them alone
        seen = with_constant_weights(seen)
        alm, local = view.alms(seen, lmax)[0], matched.noise_of(seen)
    vectors, fluxes, errors, near_mask, caveats = _candidates(
        matched, alm, has_model, fdr, signs, local
    )
    snr, level, floor = np.abs(fluxes) / errors, matched.heights.height(fdr), VALIDATED_FLOOR
    if local:  # the heights that would be as rare with a known noise
        snr = student_deviate(snr, local.dof[seen.pixels.pixels_at(vectors)])

    def formula(heights: Array) -> Array:
        return len(signs) * matched.expected(heights)

    expected, sample = formula(snr), None
    if campaign is not None:
        sample = _highest_sample(matched, has_model, signs, engine, campaign)
    elif matched.edge_share > _MOSTLY_EDGE:
        sample = seen.mask.cache(_highest_sample, matched, has_model, signs, engine)
    if sample is not None:
        expected, floor = simulated_counts(snr, sample, formula), sample.floor
        text = f"What chance gives is from {len(sample)} simulations."
        caveats += [Caveat("method", text), *sample.caveats]
    if campaign is None and seen.differences:
        high = adjusted(expected) < max(fdr, 0.1)
        rms = _differences_at(matched, seen, vectors[high]) / errors[high]
        caveats += glitch_caveats(lonlat_of(vectors[high]), (fluxes / errors)[high], rms)
    elif campaign is None and noise_model_fails(model, 0, matched.window[None], tails=True)[0]:
        caveats.append(unknown_noise())
    caveats += _caveats(matched, end, lmax)
    rates = adjusted(expected)
    order = np.argsort(-np.abs(fluxes) / errors)
    order = order[((rates <= fdr) & (snr > level))[order]]
    require_small_shift(matched.flux_share(window_loss(seen, end)) * snr[order].max(initial=0))
    lon, lat = lonlat_of(vectors[order]).T
    return SourceCatalogue(
        lon_deg=lon,
        lat_deg=lat,
        amplitude=fluxes[order] * matched.peak,
        error=errors[order] * matched.peak,
        snr=(fluxes / errors)[order],
        flux_jy=None if to_jy is None else fluxes[order] * to_jy,
        flux_error_jy=None if to_jy is None else errors[order] * to_jy,
        near_mask=near_mask[order],
        pvalue=float(rates.min(initial=1)),
        pvalue_floor=floor,
        fdr=fdr,
        caveats=tuple(caveats),
        _described={
            "unit": seen.unit,
            "coordinates": seen.coordinates,
            "frequency_ghz": None if frequency_ghz is None else in_ghz(frequency_ghz).item(),
        },
        _geometry=(seen.pixels, matched.fwhm),
        _footprint=matched.footprint,
    )
