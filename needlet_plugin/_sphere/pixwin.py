"""HEALPix pixel windows from the pixels' geometry, with no download."""

import functools

import numpy as np

from .._support.limits import MAX_LMAX, check_nside, whole_number
from .._support.types import Array
from .legendre import to_spectrum

_SAMPLE = (1597, 987)  # a Fibonacci lattice: this many pixels of a face, with this stride
_POINTS = 6  # Gauss points along each side of a pixel
_BINS = 1024


def pixel_window(nside: int, lmax: int | None = None, *, spin: int = 0) -> Array:
    """The HEALPix pixel window w_l, as ``healpy.pixwin`` gives it.

    w_l**2 is the mean of P_l(cos gamma) over pairs of points in one pixel, and of
    d^l_22(gamma) for polarisation.

    Parameters
    ----------
    nside : int
    lmax : int, optional
        By default ``3 * nside - 1``; at most ``4 * nside``.
    spin : {0, 2}
        2 gives the polarisation window, which is 0 below l = 2.

    Returns
    -------
    array of shape (lmax+1,)

    Examples
    --------
    >>> pixel_window(32, 64)[[0, 32, 64]].round(3).tolist()
    [1.0, 0.953, 0.825]
    """
    nside = check_nside(nside)
    lmax = 3 * nside - 1 if lmax is None else whole_number(lmax, "lmax", 0, MAX_LMAX)
    if lmax > 4 * nside:
        raise ValueError(f"the pixel window ends at 4 * NSIDE = {4 * nside}: lower lmax = {lmax}")
    if spin not in (0, 2):
        raise ValueError(f"spin must be 0 or 2, not {spin!r}")
    angles, weights = _separations(nside)
    return np.sqrt(np.maximum(to_spectrum(weights, angles, lmax, spin, spin), 0))


@functools.lru_cache(maxsize=16)
def _separations(nside: int) -> tuple[Array, Array]:
    """The distribution of the angle between two points of one pixel."""
    count, stride = _SAMPLE
    if nside <= 64:
        ix, iy = np.divmod(np.arange(nside**2), nside)
    else:
        k = np.arange(count)
        ix, iy = (np.floor((v + 0.5) / count * nside) for v in (k, k * stride % count))
    nodes, gauss = np.polynomial.legendre.leggauss(_POINTS)
    x = (ix[:, None] + np.repeat(nodes + 1, _POINTS) / 2) / nside
    y = (iy[:, None] + np.tile(nodes + 1, _POINTS) / 2) / nside
    point_weights = np.outer(gauss, gauss).ravel() / 4
    a, b = np.triu_indices(_POINTS**2)
    pair_weights = point_weights[a] * point_weights[b] * np.where(a == b, 1, 2) / len(ix)

    # The squared chord is binned linearly: the windows are smooth functions of it.
    longest = min(4.0, (2.2 / nside) ** 2)
    weights = np.zeros(_BINS + 1)
    for polar, share in ((True, 2 / 3), (False, 1 / 3)):
        chord2 = sum((v[:, a] - v[:, b]) ** 2 for v in _face_vectors(x, y, polar))
        above, place = np.modf(np.ravel(chord2) * (_BINS / longest))
        mass = share * np.tile(pair_weights, len(ix))
        weights += np.bincount(place.astype(int), mass * (1 - above), _BINS + 1)
        weights += np.bincount(place.astype(int) + 1, mass * above, _BINS + 1)
    return 2 * np.arcsin(np.sqrt(np.linspace(0, longest, _BINS + 1)) / 2), weights


def _face_vectors(x: Array, y: Array, polar: bool) -> tuple[Array, Array, Array]:
    """Unit vectors of points (x, y) in the unit square of a northern or an equatorial face."""
    from_pole = (2 if polar else 3) - x - y
    in_cap = from_pole < 1
    z = np.where(in_cap, 1 - from_pole**2 / 3, (2 - from_pole) * 2 / 3)
    phi = np.pi / 4 * (x - y) / np.where(in_cap, from_pole, 1)
    radius = np.sqrt(1 - z**2)
    return radius * np.cos(phi), radius * np.sin(phi), z
