"""Filling what a mask hides."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._sphere.car import car_of
from .._support.types import Array
from .field import NeedletField, observation_of
from .mask import plain_weights


def fill_mask(mask: ArrayLike, maps: ArrayLike, *, nest: bool = False, wcs: Any = None) -> Array:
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
    wcs : astropy.wcs.WCS, optional
        For CAR images that are not enmaps.

    Returns
    -------
    array of the shape of `maps`
    """
    car = car_of(wcs, maps, mask)
    observed = 1.0 * (plain_weights(mask, car) > 0)
    seen = observation_of(
        NeedletField(observed, maps, nest=nest, wcs=car.geometry.wcs() if car else None)
    )
    filled = seen.pixels.to_user(seen.mask.fill(seen.unweighted_maps("filling")))
    return filled.reshape(np.shape(maps))
