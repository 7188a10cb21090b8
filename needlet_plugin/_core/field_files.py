"""The arguments of a field, from its files."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._io.beams import read_beam
from .._io.maps import Choice, MapFile, read_maps
from .._sphere.healpix import nside_of, reorder, resample
from .._sphere.pixels import float_type
from .._support.types import Array, PathLike
from .._support.units import is_unitless, to_microkelvin, to_microkelvin_squared
from .._support.warn import warn
from .mask import plain_weights

_UNIT_OPTION = "pass unit='K', 'mK' or 'uK', or 'none' to use the values as they are (--unit)"


@dataclass(frozen=True, eq=False)
class FieldFiles:
    mask: Array | None
    maps: list[Array]
    options: dict[str, Any]  # the constructor's
    coordinates: str | None
    how: dict[str, str]  # for "map" and "mask", how the file was read


def unit_factor(path: PathLike, stated: str, given: str | None) -> tuple[float, str]:
    """The factor to µK, and a few words on where it comes from."""
    unit = stated if given is None else given
    factor = to_microkelvin(unit)
    if factor is None and not is_unitless(unit):
        raise ValueError(
            f"{path}: the unit {unit!r} is no thermodynamic temperature: {_UNIT_OPTION}"
        )
    if factor is None:
        return 1.0, "no unit, so the values are used as they are"
    if to_microkelvin(stated) not in (None, factor):
        warn(f"{path} states the unit {stated!r}, but is read as {given!r}, as asked")
    return factor, f"{unit} ({'as the file says' if given is None else 'as given'}), now µK"


def read_in_microkelvin(path: PathLike, unit: str | None, **options: Any) -> tuple[MapFile, str]:
    file = read_maps(path, "map", **options)
    factor, words = unit_factor(path, file.unit, unit)
    for values in file.maps if factor != 1 else ():
        with np.errstate(over="ignore"):
            values *= factor
    return file, f"{file.description}; {words}"


def _require_same_coordinates(sky: MapFile, other: MapFile, role: str) -> None:
    if None not in (sky.coordinates, other.coordinates) and sky.coordinates != other.coordinates:
        raise ValueError(
            f"the map is in {sky.coordinates} coordinates and the {role} in {other.coordinates}: "
            f"rotate the {role} with healpy.Rotator(coord=...).rotate_map_pixel"
        )


def _resampled(mask: Array, nside: int) -> Array:
    """A binary mask stays binary: a larger pixel is kept only if all of it was."""
    weights = plain_weights(mask)
    binary = ((weights == 0) | (weights == 1)).all()
    weights = resample(weights, nside)
    return 1.0 * (weights > 1 - 1e-9) if binary else weights


def read_field(
    map_path: PathLike,
    mask_path: PathLike | None,
    unit: str | None,
    *,
    column: Any = None,
    hdu: Choice = None,
    ordering: str | None = None,
    mask_column: Choice = None,
    mask_hdu: Choice = None,
    mask_ordering: str | None = None,
    resample_mask: bool = False,
    **options: Any,
) -> FieldFiles:
    dtype, spin = float_type(options.get("dtype", np.float64)), options.get("spin")
    sky, words = read_in_microkelvin(
        map_path, unit, column=column, hdu=hdu, ordering=ordering, spin=spin, dtype=dtype
    )
    maps, mask, how = sky.maps, None, {"map": words}
    if mask_path is not None:
        cut = read_maps(mask_path, "mask", column=mask_column, hdu=mask_hdu, ordering=mask_ordering)
        _require_same_coordinates(sky, cut, "mask")
        if len(cut.maps) != 1:
            raise ValueError("a mask is one column: give mask_column one name or number")
        mask, how["mask"] = cut.maps[0], cut.description
        if resample_mask and len(mask) != len(maps[0]):
            mask = _resampled(mask, nside := nside_of(len(maps[0]), "the map"))
            how["mask"] += f"; resampled to NSIDE {nside}"
    if options.get("nest"):
        maps = [reorder(values, to_nest=True) for values in maps]
        mask = None if mask is None else reorder(mask, to_nest=True)
    if isinstance(options.get("beam"), str | os.PathLike):
        options["beam"] = read_beam(options["beam"], spin=2 * (len(maps) - 1))
    return FieldFiles(mask, maps, options, sky.coordinates, how)


def read_variance(path: PathLike, unit: str | None, column: Choice) -> tuple[Array, str]:
    """A noise variance map in µK². `unit` is the map's, for a file that states none."""
    file = read_maps(path, "noise_variance", column=column)
    factor = to_microkelvin_squared(file.unit)
    if factor is None and not is_unitless(file.unit):
        raise ValueError(
            f"{path}: its unit {file.unit!r} is no squared temperature: give variances"
        )
    words = f"{file.unit}, as the file says"
    if factor is None:
        factor = (to_microkelvin(unit or "") or 1.0) ** 2
        words = f"no unit, so taken in the square of {unit or 'µK'}"
    return file.maps[0] * factor, f"{file.description}; {words}"
