"""The model of a bispectrum whose noise is learnt from splits."""

import dataclasses

import numpy as np

from .._core.observation import Observation
from .._core.splits import equal_weights, with_constant_weights
from .._model.learning import noise_of_splits
from .._model.sky import SkyModel
from .._sphere.harmonics import synthesis

_FAINT = 1e-4  # of the noise: a white part that changes nothing, and carries the depth


def equally_weighted(seen: Observation) -> Observation:
    """With these weights alone, the differences have on average just the noise of the mean,
    wherever each split is deep."""
    return with_constant_weights(seen, equal_weights(len(seen.differences) + 1))


def model_of_splits(model: SkyModel, seen: Observation) -> SkyModel:
    """Stripes and 1/f noise follow the depth as far as the splits show it. The linear term needs
    that, since a local power that is wrong looks like f_NL."""
    seen = equally_weighted(seen)
    noise = noise_of_splits(seen) if seen.differences else model.noise
    assert noise.learnt is not None
    total = noise.spectra[0] + noise.level
    pattern = np.exp(synthesis(noise.learnt.depth[None], seen.mask.grid, seen.nthreads)[0])
    level = noise.level or _FAINT * total[total > 0].min()
    coloured = np.clip(noise.learnt.follows * total - level, 0, noise.spectra[0])
    noise = dataclasses.replace(
        noise,
        spectra=noise.spectra - coloured,
        white=level * pattern / seen.pixels.mean(pattern, seen.mask.values**2),
        level=level,
        coloured=coloured,
    )
    return dataclasses.replace(model, fields=(seen.without_maps(),), noises=(noise,))
