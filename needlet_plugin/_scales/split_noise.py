"""What a map's own splits say of its noise at one scale, beyond the model that was learnt."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._core.splits import by_form, cross_form, unmixed
from .._distributions.distributions import deviate_of
from .._model.filled import FilledView
from .._model.sky import SkyModel
from .._sphere.alm import FWHM_PER_SIGMA, filter_alm, gaussian_beam, mode_density, to_length
from .._sphere.harmonics import adjoint, synthesis
from .._sphere.legendre import power_spectra
from .._support.caveats import Caveat, invalid
from .._support.types import Array
from .scales import Scale

#: Behind each local variance. Student's distribution then raises a threshold of 4.5 sigma by a
#: tenth where there is noise alone, and by less where the sky counts too.
_LOCAL_MODES = 50
_LEAST_RATIO = 0.2  # of the measured noise to the model's. Chance gives it once in 10**9 times
GAUSSIAN_NOISE = 3.5  # of `noise_kurtosis`. Chance gives more to 1 map in 500
HEAVY_TAILS = invalid(
    "noise_tails",
    "the splits' noise is far from Gaussian, as with glitches, heavy tails or sharp stripes: mask "
    "the bad pixels, which a null test finds, or calibrate on simulations that hold such noise",
)
_SPOT = 5.0  # in sigma. A higher spot, times a difference, would only scatter the measured noise
_SHARED = 0.7  # a glitch in one split is as high in their differences as in their mean


@dataclass(frozen=True, eq=False)
class LocalNoise:
    """At each point of a scale."""

    variance: Array  # of the splits' mean, over the model's
    dof: Array  # of that
    own_weight: float  # in it, of the needlet at that very point; more beside the mask
    differences: Array  # their rms, in the unit in which the mean has a variance of 1


def filled_scale(
    view: FilledView, model: SkyModel, window: Array, gain: Array, alms: Sequence[Array]
) -> tuple[Scale, Array]:
    """A window as a scale on the observed pixels of a temperature map, and the standardised maps
    of filled `alms`."""
    areas = (view.weights > 0) * view.field.pixels.areas
    signal, area = window**2 * model.signal[0, : len(window)], float(areas.sum())
    weights = (areas / area).astype(np.float32)
    scale = Scale(0, window, signal, view.grid, weights, gain, area / (4 * np.pi))
    return scale, scale.standardised(np.array(alms, np.complex64), view.nthreads)


def local_noise(
    scale: Scale, maps: Array, weights: Array, nthreads: int, modes: float = _LOCAL_MODES
) -> LocalNoise:
    """From the standardised mean and differences of splits that have constant `weights`.

    The square of the mean, less the product of distinct splits, has the noise's variance as its
    mean. A coefficient over a local average of that follows Student's distribution, whatever the
    map of depths is.
    """
    form, share = -cross_form(weights), scale.noise_share()
    form[0, 0] += 1
    n_modes = 4 * np.pi / (scale.correlation**2 @ mode_density(scale.top))
    sigma = min(math.sqrt(modes / n_modes), 1)
    beam = gaussian_beam(sigma * FWHM_PER_SIGMA, math.ceil(4 / sigma))
    parts = [maps[0] * (np.abs(maps[0]) < _SPOT), *maps[1:]]
    sums = np.array([by_form(form, parts, np.multiply), share, 0 * share + 1], np.float32)
    sums *= scale.weights * np.float32(4 * np.pi * scale.kept_fraction)
    alms = adjoint(sums[:, None], scale.grid, len(beam) - 1, nthreads, weighted=False)
    measured, modelled, cover = synthesis(filter_alm(alms, beam), scale.grid, nthreads)[:, 0]

    noise = share * np.maximum(measured / np.maximum(modelled, 1e-30), _LEAST_RATIO)
    variance = 1 - share + noise
    noise /= variance
    scatter = 2 * np.square(form[0]).sum() * noise + np.square(form[1:, 1:]).sum() * noise**2
    dof = n_modes * sigma**2 * np.maximum(cover, 1e-3) / np.maximum(scatter, 1e-6)
    squared = to_length(power_spectra(scale.correlation, 2)[1], len(beam) - 1)
    own = float(squared * beam @ mode_density(len(beam) - 1))
    return LocalNoise(variance, dof, own, np.sqrt(np.square(maps[1:]).mean(axis=0) / variance))


def noise_kurtosis(scale: Scale, maps: Array, weights: Array, n_modes: float) -> float:
    """The fourth cumulant of the splits' own noise, over its error.

    With u and v the mean and the difference of two splits, and S the sky's variance, the mean of
    v**2 (u**2 - S) - v**4 / 3 is zero for Gaussian noise of any depth, on any sky.
    """
    splits, share, found = unmixed(weights, list(maps)), scale.noise_share(), []
    for k in range(1, len(splits) + len(splits) % 2, 2):
        (a, first), (b, second) = ((weights[i], splits[i]) for i in (k - 1, k % len(splits)))
        u2 = np.square((a * first + b * second) / (a + b))
        v2, noise = a * b * np.square((first - second) / (a + b)), share / (a + b)
        signal = (1 - share) + scale.weights @ (u2 - v2 - 1 + share)
        variance = scale.weights @ (2 * (noise * u2) ** 2 + 24 / 9 * noise**4) / n_modes
        found.append(scale.weights @ (v2 * (u2 - signal) - v2**2 / 3) / (variance + 1e-60) ** 0.5)
    return float(np.sum(found) / len(found) ** 0.5)


def glitch_caveats(lonlat: Array, heights: Array, differences: Array) -> tuple[Caveat, ...]:
    """For the spots that stand out, with their heights and the rms of the splits' differences at
    them, both in sigma. A spot of the sky is in no difference."""
    chance = deviate_of(0.005 / max(len(heights), 1))
    glitches = lonlat[differences > np.maximum(_SHARED * np.abs(heights), chance)]
    if not len(glitches):
        return ()
    problem = (
        f"the spot at ({glitches[0, 0]:.2f}°, {glitches[0, 1]:.2f}°) is not in all the splits, so "
        f"it is a glitch of the noise ({len(glitches)} in all): mask it, or drop that split"
    )
    return (invalid("glitch", problem),)
