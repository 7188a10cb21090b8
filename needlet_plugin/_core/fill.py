"""Filling what a mask hides."""

import numpy as np
from numpy.typing import ArrayLike

from .._support.types import Array
from .field import NeedletField, observation_of
from .mask import plain_weights


def fill_mask(mask: ArrayLike, maps: ArrayLike, *, nest: bool = False) -> Array:
    """Replace the pixels that a mask cuts by a smooth continuation of the observed sky.

    Each hidden pixel becomes, to a few percent of the sky's rms, the mean of its neighbours. The
    result is linear in the observed pixels, and has no step to ring in a harmonic analysis. It is
    a guess: it lacks the small-scale power of the true sky.

    Parameters
    ----------
    mask : array of shape (npix,)
        The pixels where it is 0 are filled, and so are those missing from the maps.
    maps : array, ``[t]`` or ``[q, u]``
        Not multiplied by the mask.
    nest : bool
        The mask and maps are NESTED.

    Returns
    -------
    array of the shape of `maps`
    """
    observed = 1.0 * (plain_weights(mask) > 0)
    seen = observation_of(NeedletField(observed, maps, nest=nest))
    filled = seen.pixels.to_user(seen.mask.fill(seen.unweighted_maps("filling")))
    return filled.reshape(np.shape(maps))
