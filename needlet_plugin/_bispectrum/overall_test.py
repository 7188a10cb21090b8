"""The p-value of all the triples together."""

import numpy as np
from scipy import special

from .._core.observation import Observation
from .._distributions.null_sample import NullSample
from .._simulation.engine import Engine
from .._support.types import Array
from .null_distribution import NullDistribution
from .real_noise import real_noise_skies


def _log_chi2(
    distribution: NullDistribution, triples: Array, powers: Array, errors: Array
) -> Array:
    scaled = triples**2 / (errors**2 * powers[..., distribution.analysis.triples].prod(axis=-1))
    return np.log(scaled.mean(axis=-1))


def _null_sample(distribution: NullDistribution, engine: Engine) -> NullSample:
    if distribution.simulated is None:
        extra = distribution.extra_skies(engine)
        triples = np.vstack([distribution.null.seen, extra["triples"].values])
        powers = np.vstack([distribution.null.seen_powers, extra["powers"].values])
        return NullSample(
            _log_chi2(distribution, triples, powers / distribution.powers, distribution.errors)
        )
    # Each simulation is judged by the mean and the scatter of the others, as a new sky is.
    offsets, powers = (
        distribution.simulated["triples"].held_out(),
        distribution.simulated["powers"].values,
    )
    count = len(offsets)
    variances = (count - 1) * (distribution.errors**2 - offsets**2 / count) / (count - 2)
    return NullSample(
        _log_chi2(distribution, offsets, powers / distribution.powers, np.sqrt(variances))
    )


def overall_pvalue(
    distribution: NullDistribution, seen: Observation, engine: Engine
) -> tuple[float, NullSample]:
    """The p-value of all the triples, and the sample behind it."""
    sample, errors = distribution.cache(_null_sample, distribution, engine), distribution.errors
    own = _log_chi2(distribution, *distribution.measure(seen), errors)
    if (real := real_noise_skies(distribution, seen)) is None:
        return sample.student_pvalue(own), sample
    # Skies with the real noise give the mean. They share that noise, and so a part of the scatter.
    values = _log_chi2(distribution, real["triples"], real["powers"] / distribution.powers, errors)
    within = values.var(ddof=1)
    shared = max(sample.values.var(ddof=1) - within, 0)
    variance = within * (1 + 1 / len(values)) + shared * (1 + 1 / len(seen.differences))
    return float(special.stdtr(len(values) - 1, (values.mean() - own) / variance**0.5)), sample
