"""The one place where users' pixel arrays are checked and made plain."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._support.limits import check_memory
from .._support.types import Array
from .._support.units import is_unitless, quantity_factor
from .healpix import UNSEEN
from .healpix_pixels import healpix_of
from .pixelisation import Pixelisation

_ABSURD = 1e20  # no measured pixel is this large in any unit


def real_array(values: Any, what: str) -> Array:
    """A view of `values` as an array of real numbers, without its unit or its mask."""
    try:
        array = np.asarray(getattr(values, "unmasked", values))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        hint = "; to read a file, use from_fits or read_spectrum" * (array.dtype.kind in "US")
        raise ValueError(f"{what} must hold real numbers, not {array.dtype}{hint}")
    return array


def plain_pixels(
    values: Any, what: str, dtype: DTypeLike = np.float64, pixels: Pixelisation | None = None
) -> Array:
    """A new, native copy of one map on `pixels`, or on any HEALPix ones, in the user's layout.
    It is NaN wherever data are missing."""
    array = real_array(values, what)
    if pixels is None:
        pixels = healpix_of(array, what)
    pixels.require_own(values, what)
    check_memory(
        3 * pixels.grid.size * np.dtype(dtype).itemsize,
        f"a field at {pixels}",
        "lower NSIDE, or use dtype=numpy.float32",
    )
    with np.errstate(over="ignore", invalid="ignore"):
        copy = np.array(array, dtype)
    if not copy.min() > -_ABSURD:
        copy[(copy < UNSEEN * (1 - 1e-5)) & (copy > UNSEEN * (1 + 1e-5))] = np.nan
    hidden = getattr(values, "mask", False)
    if isinstance(hidden, np.ndarray):
        copy[hidden] = np.nan
    return copy


def split_maps(maps: Any, ndim: int = 1) -> list[Any]:
    """One map, ``[t]`` or ``[q, u]``, as a list of maps. A map has `ndim` axes."""
    try:
        count = len(maps)
        bare = count == 0 or np.ndim(maps[0]) < ndim
    except (TypeError, KeyError):
        raise ValueError(
            f"maps must be a HEALPix map, [t] or [q, u], not {type(maps).__name__}"
        ) from None
    if bare:
        return [maps]
    if count == 3:
        raise ValueError(
            "three maps (I, Q, U) are two fields: make NeedletField(mask, [i]) for temperature "
            "and NeedletField(mask, [q, u]) for polarisation"
        )
    if count > 3:
        raise ValueError(f"a field holds one map or [q, u], not {count} maps: pass them one by one")
    return list(maps)


def plain_maps(maps: Any, dtype: DTypeLike, pixels: Pixelisation | None = None) -> Array:
    """New maps, with 1 or 2 on the first axis, in µK if they carry a unit, with NaN for missing
    data."""
    rows = []
    for values in split_maps(maps, len(pixels.shape) if pixels else 1):
        rows.append(plain_pixels(values, "the map", dtype, pixels))
        if (factor := quantity_factor(values, 1, "the map")) != 1:
            with np.errstate(over="ignore"):
                rows[-1] *= factor
    if len(rows[0]) != len(rows[-1]):
        raise ValueError(
            f"Q has {len(rows[0])} pixels and U has {len(rows[-1])}: give them the same NSIDE"
        )
    return rows[0][None] if len(rows) == 1 else np.array(rows)


def all_ordinary(maps: Array) -> bool:
    """Whether every pixel is finite and of a size that data can have."""
    return bool(maps.min() > -_ABSURD and maps.max() < _ABSURD)


def require_ordinary(maps: Array) -> None:
    if not all_ordinary(maps):
        count = np.count_nonzero(~(np.abs(maps) < _ABSURD).all(axis=0))
        raise ValueError(
            f"{count} observed pixels of the map are infinite, NaN or beyond {_ABSURD:g}: "
            "mask them, or set them to healpy.UNSEEN"
        )


def float_type(dtype: DTypeLike) -> np.dtype[Any]:
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float64 or float32, not {np.dtype(dtype)}")
    return np.dtype(dtype)


def finite_array(values: ArrayLike, shape: tuple[int, ...], what: str, maker: str) -> Array:
    array = np.atleast_2d(real_array(values, what)).astype(np.float64)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(
            f"{what} must be finite and of shape {shape}, as {maker} gives it, not {array.shape}"
        )
    return array


def unit_of(maps: Any) -> str | None:
    """The unit of maps that are astropy quantities or columns."""
    unit = getattr(maps if hasattr(maps, "unit") else maps[0], "unit", None)
    return None if unit is None or is_unitless(str(unit)) else str(unit)
