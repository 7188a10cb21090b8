"""A field to and from FITS files."""

import functools
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._io.beams import read_beam
from .._io.map_layout import Choice, MapOptions
from .._io.map_record import read_record, record_hdus
from .._io.map_writing import write_maps
from .._io.maps import MapFile, read_maps, require_same_frame, require_same_pixels, survey
from .._sphere.arrays import float_type
from .._sphere.car import Car
from .._sphere.healpix import reorder
from .._sphere.healpix_pixels import even_cells
from .._sphere.pixelisation import Pixelisation
from .._support.limits import MAX_SPLITS, whole_number
from .._support.types import Array, PathLike
from .._support.units import (
    inverse_variance_factor,
    is_unitless,
    to_microkelvin,
    to_microkelvin_squared,
)
from .._support.warn import warn
from .mask import plain_weights
from .observation import Observation

_UNIT_OPTION = "pass unit='K', 'mK' or 'uK', or 'none' to use the values as they are (--unit)"


@dataclass(frozen=True, eq=False)
class FieldFiles:
    mask: Array | None
    maps: list[Array]
    options: dict[str, Any]  # the constructor's
    known: dict[str, Any]  # what else the files say: attributes of the `Observation`
    how: dict[str, str]  # for "map" and "mask", how the file was read
    splits: Sequence[list[Array]] = ()  # the further ones, if `maps` is the first split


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


def read_in_microkelvin(
    path: Any,
    unit: str | None,
    options: MapOptions,
    spin: int | None,
    dtype: DTypeLike = np.float64,
) -> tuple[MapFile, str]:
    file = read_maps(path, options, spin, dtype)
    factor, words = unit_factor(path, file.unit, unit)
    for values in file.maps if factor != 1 else ():
        with np.errstate(over="ignore"):
            values *= factor
    return file, f"{file.description}; {words}"


def _units(stated: str, given: str | None) -> dict[str, str | None]:
    """A field's unit, and the one that it had before it was converted."""
    if given is not None and is_unitless(given):
        return {"unit": "none" if is_unitless(stated) else stated}
    before = stated if given is None else given
    return {"unit": "uK", "stated_unit": before} if to_microkelvin(before) else {}


def _read_beside(path: PathLike, options: MapOptions, frame: str | None) -> MapFile:
    """A mask or a variance: one map, in the sky's frame."""
    file, name = read_maps(path, options), options.role.replace("_", " ")
    require_same_frame(frame, file, f"the {name}")
    if len(file.maps) != 1:
        raise ValueError(
            f"a {name} is one column: give {options.spelled('column')} one name or number"
        )
    return file


def _resampled(cut: MapFile, pixels: Pixelisation) -> Array:
    """A binary mask stays binary: a larger pixel is kept only if all of it was."""
    weights = cut.pixels.from_user(plain_weights(cut.pixels.to_user(cut.maps[0]), cut.pixels))
    binary = ((weights == 0) | (weights == 1)).all()
    weights = cut.pixels.resample(weights, pixels)
    return 1.0 * (weights > 1 - 1e-9) if binary else weights


class Splits(list[Any]):
    """Files that are known to be splits."""


def _see_one_sky(file: MapFile) -> bool:
    """Whether two maps rise and fall together at some resolution, as Q and U do not."""
    pair, pixels = file.maps, file.pixels
    while len(pair[0]) == len(pair[1]) and pixels.exact_lmax >= 8:
        signs = np.nan_to_num(np.sign(np.diff(pair[0])) * np.sign(np.diff(pair[1])))
        if signs.sum() > max(6 * np.abs(signs).sum() ** 0.5, 0.1 * np.abs(signs).sum()):
            return True
        coarse = even_cells(min(pixels.exact_lmax // 2, 512))
        pair, pixels = [pixels.resample(one, coarse) for one in pair], coarse
    return False


def _lists_splits(paths: Any, options: MapOptions, spin: int | None) -> bool:
    """Two files have always been Q and U, and still are unless they are plainly splits."""
    if isinstance(paths, str | os.PathLike) or not isinstance(paths, Sequence):
        return False
    if (
        isinstance(paths, Splits)
        or len(paths) != 2
        or spin == 0
        or any(isinstance(one, list | tuple) for one in paths)
    ):
        return True
    if any(isinstance(one, list | tuple) for one in (options.column, options.hdu)):
        return False
    whole = {"TEB"} if isinstance(paths, tuple) else {"TEB", "EB"}
    if options.column is None and {survey(one, options)[1] for one in paths} <= whole:
        return True
    if spin == 2 or isinstance(paths, tuple):
        return False
    return _see_one_sky(read_maps(paths, options))


def _split_weights(path: PathLike, pixels: Pixelisation, frame: str | None) -> Array:
    file = _read_beside(path, MapOptions("weights"), frame)
    require_same_pixels(pixels, file, path)
    if to_microkelvin_squared(file.unit) is not None:
        raise ValueError(f"{path} is in {file.unit}, a variance: the weights are its inverse")
    return file.maps[0]


def read_field(
    map_path: Any,
    mask_path: PathLike | None,
    unit: str | None,
    *,
    column: Any = None,
    hdu: Any = None,
    nside: int | None = None,
    flip_u: bool = False,
    ordering: str | None = None,
    mask_column: Choice = None,
    mask_hdu: Choice = None,
    mask_ordering: str | None = None,
    resample_mask: bool = False,
    **options: Any,
) -> FieldFiles:
    dtype, spin = float_type(options.get("dtype", np.float64)), options.get("spin")
    reading, others = MapOptions("map", column, hdu, ordering, nside, flip_u), []
    if _lists_splits(map_path, reading, spin):
        whole_number(len(map_path), "the number of splits", 2, MAX_SPLITS)
        map_path, *others = map_path
    sky, words = read_in_microkelvin(map_path, unit, reading, spin, dtype)
    further = [read_in_microkelvin(path, unit, reading, spin, dtype)[0] for path in others]
    for path, split in zip(others, further, strict=True):
        require_same_frame(sky.coordinates, split, f"the split {path}")
        require_same_pixels(sky.pixels, split, f"the split {path}")
    splits = [split.maps for split in further]
    words += f"; the first of {len(splits) + 1} splits" * bool(splits)
    maps, mask, how, frame = sky.maps, None, {"map": words}, sky.coordinates
    pixels, nside = sky.pixels, sky.pixels.settings()["nside"]
    mask_options = MapOptions("mask", mask_column, mask_hdu, mask_ordering, nside)
    if flip_u and len(maps) == 1:
        warn("flip_u has no effect on one map: pass spin=2, or drop it")
    if mask_path is None and (resample_mask or mask_options != MapOptions("mask", nside=nside)):
        warn("the options of a mask have no effect, since there is no mask: give its file")
    if mask_path is not None:
        cut = _read_beside(mask_path, mask_options, frame)
        frame = frame or cut.coordinates
        mask, how["mask"] = cut.maps[0], cut.description
        if resample_mask and str(cut.pixels) != str(pixels):
            mask = _resampled(cut, pixels)
            how["mask"] += f"; resampled to {pixels}"
        else:
            require_same_pixels(pixels, cut, "the mask")
    known: dict[str, Any] = {"coordinates": frame, **_units(sky.unit, unit)}
    if record := read_record(map_path, 2 * (len(maps) - 1)):
        known["notes"] = record.pop("notes")
        if (own := record.pop("mask", None)) is not None and mask is None:
            mask, how["mask"] = pixels.from_user(own), "the one that the map's file holds"
        if options.get("beam") is not None:
            del record["beam"]
            record.pop("pixwin", None)
        elif record.pop("pixwin", False):
            if options.get("pixwin"):
                warn("the file's beam holds its pixel window, so pixwin (--pixwin) has no effect")
            options["pixwin"], known["pixwin"] = False, True
        how["record"] = ", ".join(f"{k} {v}" if k == "band_limit" else k for k, v in record.items())
        options |= {name: value for name, value in record.items() if options.get(name) is None}
    laid_out: Any = functools.partial(reorder, to_nest=True) if options.get("nest") else np.asarray
    if isinstance(pixels, Car):
        laid_out, options["wcs"] = pixels.to_user, pixels.geometry.wcs()
    maps, *splits = ([laid_out(values) for values in one] for one in (maps, *splits))
    mask = None if mask is None else laid_out(mask)
    if isinstance(options.get("weights"), list | tuple):
        options["weights"] = [
            laid_out(_split_weights(one, pixels, frame))
            if isinstance(one, str | os.PathLike)
            else one
            for one in options["weights"]
        ]
    if isinstance(options.get("beam"), str | os.PathLike):
        options["beam"] = read_beam(options["beam"], spin=2 * (len(maps) - 1))
    return FieldFiles(mask, maps, options, known, how, splits)


def read_variance(
    path: PathLike, options: MapOptions, seen: Observation, unit: str | None, map_unit: str | None
) -> tuple[Array, str]:
    """A noise variance map in µK². One that states no unit is in the square of `map_unit`."""
    file, option = _read_beside(path, options, seen.coordinates), options.spelled("unit")
    require_same_pixels(seen.pixels, file, "the noise variance")
    values, stated = file.maps[0], file.unit if unit is None else unit
    source = "as the file says" if unit is None else "as given"
    if (factor := inverse_variance_factor(stated)) is not None:
        values = np.divide(1, values, out=np.full(len(values), np.nan), where=values != 0)
        words = f"{stated}, {source}: an inverse variance, now inverted"
    elif (factor := to_microkelvin_squared(stated)) is not None:
        words = f"{stated}, {source}"
    elif not is_unitless(stated):
        raise ValueError(
            f"{path}: its unit {stated!r} is no squared temperature: give variances, or set "
            f"{option}"
        )
    elif unit is None and (
        isinstance(file.pixels, Car)
        or re.search(r"IVAR|INV|WEIGHT|N_?OBS|HIT|RMS|SIGMA|STD", file.column.upper())
    ):  # a survey's CAR files are mostly inverse variances
        raise ValueError(
            f"{path}: its column {file.column} may not be a variance, and has no unit: "
            f"set {option} to uK^2, or to uK^-2 for an inverse variance"
        )
    else:
        factor = (to_microkelvin(map_unit or "") or 1.0) ** 2
        words = f"no unit, so taken in the square of {map_unit or 'µK'}"
    return seen.pixels.to_user(values * factor), f"{file.description}; {words}"


def write_fields(
    fields: Sequence[Observation],
    path: PathLike,
    *,
    overwrite: bool,
    maps: Sequence[Array] | None = None,
) -> None:
    """Temperature, polarisation or both, unmasked. `maps` may cover more than the fields' masks."""
    columns: dict[str, Array] = {}
    record: list[Any] = []
    for k, seen in enumerate(fields):
        values = seen.unweighted_maps("writing") if maps is None else maps[k]
        columns |= zip(["Q_STOKES", "U_STOKES"] if seen.spin else ["I_STOKES"], values, strict=True)
        options = seen.settings() | {"pixwin": seen.pixwin}
        mask = seen.mask.weights
        if mask is not None and isinstance(seen.pixels, Car):
            mask = np.asarray(seen.pixels.to_user(mask))
        record += record_hdus(seen.spin, options, seen.beam, mask, seen.notes)
    unit = {"uK": "uK_CMB", "none": "", None: ""}.get(fields[0].unit, fields[0].unit or "")
    write_maps(
        columns,
        fields[0].pixels,
        fields[0].coordinates,
        unit,
        path,
        overwrite=overwrite,
        record=record,
    )
