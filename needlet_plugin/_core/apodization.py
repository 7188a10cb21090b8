"""Tapering a mask's edges, as NaMaster does."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._sphere.alm import filter_alm, gaussian_beam
from .._sphere.distances import near_edge, touched_by_discs
from .._sphere.grids import healpix_grid
from .._sphere.harmonics import analysis, synthesis
from .._sphere.healpix import nside_of, reorder
from .._sphere.threads import thread_count
from .._support.types import Array
from .mask import plain_weights

_TAPERS: dict[str, Callable[[Array], Array]] = {
    "C1": lambda x: x - np.sin(2 * np.pi * x) / (2 * np.pi),
    "C2": lambda x: (1 - np.cos(np.pi * x)) / 2,
}


def mask_apodization(
    mask_in: ArrayLike,
    aposize: float,
    apotype: str = "C1",
    *,
    nest: bool = False,
    nthreads: int | None = None,
) -> Array:
    r"""Taper a mask smoothly to zero at its edges, with NaMaster's arguments and results.

    For a pixel at the angle θ from the nearest one that is cut, let
    :math:`x = \sqrt{(1-\cos\theta)/(1-\cos\theta_*)}`. Where x < 1, "C1" multiplies it by
    :math:`x - \sin(2\pi x)/2\pi`, and "C2" by :math:`(1-\cos\pi x)/2`. "Smooth" widens the cut by
    2.5 θ*, smooths the mask with a Gaussian whose standard deviation is θ*, and cuts it again.

    Parameters
    ----------
    mask_in : array of shape (npix,)
    aposize : float
        The scale θ*, in degrees.
    apotype : {"C1", "C2", "Smooth"}
    nest : bool
        The mask is NESTED.

    Returns
    -------
    array of shape (npix,)
    """
    if apotype not in (*_TAPERS, "Smooth"):
        raise ValueError(f"apotype must be 'C1', 'C2' or 'Smooth', not {apotype!r}")
    if not 0 <= aposize <= 70:
        raise ValueError(f"aposize is an angle from 0 to 70 degrees, not {aposize!r}")
    weights, scale, threads = plain_weights(mask_in), math.radians(aposize), thread_count(nthreads)
    if not aposize:
        return weights
    weights, nside = (
        reorder(weights, to_nest=False) if nest else weights,
        nside_of(len(weights), "the mask"),
    )
    if scale < 0.7 / nside and not weights.all():
        raise ValueError(
            f"aposize = {aposize:g} degrees is under a pixel at NSIDE {nside}: raise it, and "
            "give it in degrees"
        )
    if apotype == "Smooth":
        grid, lmax = healpix_grid(nside), 3 * nside - 1
        margin = 1.071 * np.pi / (4 * nside)  # NaMaster's allowance for the size of a pixel
        narrower = weights * ~touched_by_discs(weights > 0, 2.5 * scale + margin)
        beam = gaussian_beam(scale * math.sqrt(8 * math.log(2)), lmax)
        weights *= synthesis(
            filter_alm(analysis(narrower[None], grid, lmax, 3, threads), beam), grid, threads
        )[0]
    else:
        for pixels, chords in near_edge(weights > 0, scale, threads):
            weights[pixels] *= _TAPERS[apotype](chords / (2 * math.sin(scale / 2)))
    return reorder(weights, to_nest=True) if nest else weights
