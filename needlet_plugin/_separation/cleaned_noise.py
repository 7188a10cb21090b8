"""The channels' noise, carried through the weights."""

from collections.abc import Sequence

import numpy as np

from .._core.field import NeedletField, observation_of
from .._model.needlet_noise import NeedletNoise, is_simulated
from .._simulation.engine import Engine
from .._sphere.healpix_pixels import Healpix
from .._sphere.threads import thread_count
from .._support.types import Array
from .solution import Solution


def cleaned_noise(solution: Solution, noises: Sequence[NeedletNoise], seed: int) -> Array:
    """One draw of each channel's noise, through the weights."""
    channels, threads, alms = solution.channels, thread_count(None), []
    for k, noise in enumerate(noises):
        nest, size = (
            channels.pixels.settings()["nest"],
            Healpix(channels.nsides[k], False).grid.size,
        )
        field = NeedletField(np.ones(size), None, spin=channels.spin, nest=nest)
        # A user's simulations may be correlated between channels, and other noise is not.
        own = is_simulated(noise) and sum(other is noise for other in noises) == 1
        maps = noise.draw(field, seed if own else seed * len(noises) + k)
        alms.append(channels.alms(k, observation_of(field).with_maps(maps)))
    cleaned = solution.combined(alms, Engine(0, threads), False)
    return channels.pixels.to_user(solution.maps(cleaned, threads))
