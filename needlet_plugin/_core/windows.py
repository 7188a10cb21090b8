"""Families of windows b_j(l). Each returns labels and an array (n_scales, len(ell))."""

import math
import numbers
from typing import Any

import numpy as np

from .._sphere.alm import gaussian_beam
from .._sphere.arrays import real_array
from .._support.limits import MAX_SCALES
from .._support.types import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)


def _bump_integral(u: Array) -> Array:
    """The integral of exp(-1 / (1 - t**2)) from -1 to u, for -1 < u <= 0."""
    gap = np.multiply.outer(u + 1, (_NODES + 1) / 2)  # 1 + t
    return (u + 1) / 2 * (np.exp(-1 / (gap * (2 - gap))) * _WEIGHTS).sum(axis=-1)


def smooth_step(u: Array) -> Array:
    """The paper's psi: 0 up to u = -1, and 1 from u = 1. Its small values keep their precision."""
    tail = np.zeros(u.shape)
    inside = np.abs(u) < 1
    tail[inside] = _bump_integral(-np.abs(u[inside])) / (2 * _bump_integral(np.zeros(1)))
    return np.where(u > 0, 1 - tail, tail)


def _labels(B: Any, lmax: int) -> Array:
    if not isinstance(B, numbers.Real) or not 1 < float(B) < 1e6:
        raise ValueError(f"B must be a number above 1 (and below 1e6), not {B!r}: 2 is usual")
    count = math.ceil(math.log(lmax + 1) / math.log(B)) + 1
    if count > 4 * MAX_SCALES:  # even after the empty ones go, too many would be left
        raise ValueError(
            f"B = {B} gives {count} scales up to lmax = {lmax}, above the limit of {MAX_SCALES}: "
            "raise B, or lower lmax"
        )
    return np.arange(count)


def standard(lmax: int, B: float) -> tuple[Array, Array]:
    """Section 8 of the paper, up to lmax + 1."""
    labels = _labels(B, lmax)
    ell = np.arange(lmax + 2)
    squares = np.zeros((len(labels), lmax + 2))
    for j in labels:
        # Between B**(j-1) and B**j, scale j - 1 hands over to scale j.
        low, high = float(B) ** (j - 1), float(B) ** j
        part = slice(math.floor(low) + 1, math.floor(high) + 1)
        u = 2 * (ell[part] - low) / (high - low) - 1
        squares[j, part] = smooth_step(u)
        if j:
            squares[j - 1, part] = smooth_step(-u)
    return labels, np.sqrt(squares, out=squares)


def mexican(lmax: int, B: float, p: int) -> tuple[Array, Array]:
    """u**p exp(-u) with u = l(l+1) / B**(2j), scaled so that the squares sum to about 1."""
    labels = _labels(B, lmax)
    ell = np.arange(lmax + 2.0)
    u = ell * (ell + 1) / float(B) ** (2 * labels[:, None])
    norm = math.sqrt(2 ** (2 * p + 1) * math.log(B) / math.gamma(2 * p))
    windows = norm * u**p * np.exp(-u)
    windows[windows < 1e-17] = 0
    return labels, windows


def ordered_list(values: Any, name: str, rising: bool) -> Array:
    array = real_array(values, name).astype(np.float64)
    steps = np.diff(array.ravel()) * (1 if rising else -1)
    if array.ndim != 1 or not array.size or not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError(f"{name} must be a list of finite numbers, none negative")
    if (steps <= 0).any():
        raise ValueError(f"{name} must {'rise' if rising else 'fall'} strictly: sort them")
    if array.size > MAX_SCALES:
        raise ValueError(f"{array.size} {name} are above the limit of {MAX_SCALES}: use fewer")
    return array


def cosine(lmax: int, peaks: Array) -> tuple[Array, Array]:
    """Quarter cosines between neighbouring peaks; flat before the first and after the last."""
    labels = np.arange(len(peaks))
    distance = np.abs(np.interp(np.arange(lmax + 2), peaks, labels) - labels[:, None])
    return labels, np.where(distance < 1, np.cos(np.pi / 2 * distance), 0)


def gaussian_differences(lmax: int, fwhm_arcmin: Array) -> tuple[Array, Array]:
    """Roots of the differences of squared Gaussian beams, from the widest to no beam at all."""
    beams = [gaussian_beam(np.radians(f / 60), lmax + 1) for f in (*fwhm_arcmin, 0)]
    windows = np.sqrt(np.diff(np.square(beams), axis=0, prepend=0))
    windows[windows < 1e-17] = 0
    return np.arange(len(beams)), windows
