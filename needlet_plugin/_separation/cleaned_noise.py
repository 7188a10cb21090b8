"""The channels' noise, carried through the weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.field import NeedletField, observation_of
from .._model.needlet_noise import NeedletNoise, is_simulated
from .._simulation.engine import Engine
from .._sphere.car import Car
from .._sphere.threads import thread_count
from .._support.types import Array
from .channels import Channels
from .solution import Solution


def bare_field(channels: Channels, k: int, maps: Any) -> NeedletField:
    """A channel's unmasked maps, or its pixels alone. HEALPix is in the cleaned map's ordering."""
    pixels = channels.layouts[k] if channels.layouts else channels.pixels
    return NeedletField(
        np.ones(pixels.shape) if maps is None else None,
        maps,
        spin=channels.spin if maps is None else None,
        nest=channels.pixels.settings()["nest"],
        wcs=pixels.geometry.wcs() if isinstance(pixels, Car) else None,
    )


def cleaned_noise(solution: Solution, noises: Sequence[NeedletNoise], seed: int) -> Array:
    """One draw of each channel's noise, through the weights."""
    channels, threads, alms = solution.channels, thread_count(None), []
    for k, noise in enumerate(noises):
        field = bare_field(channels, k, None)
        # A user's simulations may be correlated between channels, and other noise is not.
        own = is_simulated(noise) and sum(other is noise for other in noises) == 1
        maps = noise.draw(field, seed if own else seed * len(noises) + k)
        alms.append(channels.alms(k, observation_of(field).with_maps(maps)))
    cleaned = solution.combined(alms, Engine(0, threads), False)
    return channels.pixels.to_user(solution.maps(cleaned, threads))
