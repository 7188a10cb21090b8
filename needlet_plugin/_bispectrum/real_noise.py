"""Null skies whose noise is the real one: the model's signal plus the splits' own differences.

They show what the model of the noise misses, such as stripes.
"""

import functools
from collections.abc import Callable

import numpy as np

from .._core.observation import Observation
from .._core.splits import parts_of
from .._model.sky import SkyModel
from .._model.split_depths import split_depths
from .._scales.scales import split_noise_variance
from .._scales.split_noise import GAUSSIAN_NOISE, HEAVY_TAILS, filled_scale, noise_kurtosis
from .._simulation.checkpoint import Measured
from .._sphere.alm import mode_density
from .._sphere.legendre import power_spectra
from .._support.caveats import Caveat
from .._support.streams import Stream, generator
from .._support.types import Array
from .calibration import measured
from .filters import Analysis
from .null_distribution import NullDistribution
from .splits import equally_weighted

_SKIES = 16  # as many as the fewest that calibrate the model
_SIGNAL, _NOISE = 100, 101  # keys that no other skies of a bispectrum start with


def _filled(analysis: Analysis, model: SkyModel, key: int, index: int) -> Array:
    rng, threads = generator(analysis.seed, Stream.BISPECTRUM, key, index, 0), model.field.nthreads
    return analysis.view.simulated(model.draw(rng, threads), analysis.top, threads)[0]


def _with_signals(distribution: NullDistribution, noise: Callable[[int], Array]) -> Measured:
    analysis, signal, rows = distribution.analysis, distribution.analysis.model.without_noise(), []
    for index in range(_SKIES):
        alm = _filled(analysis, signal, _SIGNAL, index) + noise(index)
        rows.append(measured(analysis, distribution.null.products, alm, signal.field.nthreads))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _with_model_noise(distribution: NullDistribution) -> Measured:
    analysis = distribution.analysis
    noise = functools.partial(_filled, analysis, analysis.model.without_signal(), _NOISE)
    return _with_signals(distribution, noise)


def _with_differences(distribution: NullDistribution, seen: Observation) -> Measured:
    analysis, parts = distribution.analysis, equally_weighted(seen).differences
    alms = [analysis.view.alms(part, analysis.top)[0] for part in parts]
    return _with_signals(distribution, lambda index: alms[index % len(alms)])


def real_noise_skies(distribution: NullDistribution, seen: Observation) -> Measured | None:
    """Their triples and powers; None without splits, or if a user's simulations hold the noise."""
    of_splits = seen.differences and distribution.analysis.model.noise.coloured is not None
    if not of_splits or distribution.simulated is not None:
        return None
    return seen.cache(_with_differences, distribution, seen)


def added_variance(distribution: NullDistribution, seen: Observation, weights: Array) -> Array:
    """What the real noise adds to the variance of each row's sum of triples, beyond the model's.

    The same signals are measured with each noise, so the sky's own scatter cancels. Less than the
    model's is not believed, since one map's noise is often quieter than its kind.
    """
    if (real := real_noise_skies(distribution, seen)) is None:
        return np.zeros(len(weights))
    modelled = distribution.cache(_with_model_noise, distribution)
    first, second = (np.square(one["triples"] @ weights.T).mean(axis=0) for one in (real, modelled))
    return np.maximum(first - second, 0)


def _noise_kurtosis(analysis: Analysis, seen: Observation) -> float:
    view, model, splits = analysis.view, analysis.model, equally_weighted(seen)
    window, top = analysis.filters.sum(axis=0), analysis.top
    signal = window**2 * model.signal[0, : top + 1] @ mode_density(top)
    gain = ((split_noise_variance(model, 0, window, view.grid) + signal) ** -0.5).astype(np.float32)
    alms = [view.alms(part, top)[0] for part in parts_of(splits)]
    scale, maps = filled_scale(view, model, window, gain, alms)
    shapes, depths = power_spectra(scale.correlation, 4), split_depths(splits)
    maps, best = depths.balance(maps, view.grid, scale.weights, shapes[1], seen.nthreads)
    return noise_kurtosis(scale, maps, best, 4 * np.pi * scale.kept_fraction / shapes[3][0])


def noise_caveats(distribution: NullDistribution, seen: Observation) -> list[Caveat]:
    """A few pixels of a heavy tail give the mean a bispectrum that one difference cannot tell."""
    if real_noise_skies(distribution, seen) is None:
        return []
    return [HEAVY_TAILS] * (
        seen.cache(_noise_kurtosis, distribution.analysis, seen) > GAUSSIAN_NOISE
    )
