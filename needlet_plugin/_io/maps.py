"""Reading HEALPix FITS maps, whatever their ordering, indexing and columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._sphere.healpix import nside_of, reorder
from .._sphere.pixels import plain_pixels
from .._support.limits import check_memory, check_nside
from .._support.types import Array, PathLike
from .fits_access import column_index, is_table, keyword, open_fits, reading

Choice = str | int | None

_SYSTEMS = {
    "Galactic": ("G", "GALACTIC", "GAL"),
    "ecliptic": ("E", "ECLIPTIC", "ECL"),
    "equatorial": ("C", "Q", "CELESTIAL", "EQUATORIAL", "EQU", "ICRS", "FK5", "J2000"),
}
_TEMPERATURE = re.compile(r"(I|T|TEMP|TEMPERATURE|INTENSITY|SIGNAL)(_?STOKES)?|STOKES_?I")
_STOKES = r"{0}(_?(STOKES|POLARI[SZ]ATION|POL))?|STOKES_?{0}"
_NOT_DATA = re.compile(r"N_?OBS|HITS?|SERROR")


@dataclass(frozen=True, eq=False)
class MapFile:
    """Maps in RING order, with NaN for missing data, and what their header says."""

    maps: list[Array]
    unit: str
    coordinates: str | None
    description: str


def _option(role: str, name: str) -> str:
    """How Python and the command line spell an option for a map or a mask."""
    name = name if role == "map" else f"{role}_{name}"
    return f"{name} (--{name.replace('_', '-')})"


def _is_map(hdu: Any) -> bool:
    if not is_table(hdu) or not len(hdu.columns):
        return False
    if keyword(hdu, "PIXTYPE") == "HEALPIX" or keyword(hdu, "ORDERING"):
        return True
    npix = hdu.header["NAXIS2"] * getattr(hdu.columns[0].format, "repeat", 1)
    return npix > 0 and 12 * round((npix / 12) ** 0.5) ** 2 == npix


def _choose_hdu(hdus: Any, choice: Choice, role: str) -> Any:
    found = {}
    for index, hdu in enumerate(hdus):
        if _is_map(hdu):
            if choice is None and (stated := keyword(hdu, "NSIDE")):
                _stated_nside(stated)  # before astropy looks past data that may not be there
            found[index] = hdu
    if not found:
        raise ValueError(
            "it holds no HEALPix map, or is truncated: check that it is the right file"
        )
    word = str(choice).upper()
    chosen = [h for i, h in found.items() if choice is None or word in (str(i), h.name.upper())]
    if len(chosen) != 1:
        listing = ", ".join(f"{i} ({h.name or 'no name'})" for i, h in found.items())
        raise ValueError(f"it has maps in HDU {listing}: choose one with {_option(role, 'hdu')}")
    return chosen[0]


def _stated_nside(stated: str) -> int:
    if not re.fullmatch(r"\d+(\.0*)?", stated):
        raise ValueError(f"its NSIDE keyword is {stated!r}: set it to a whole number")
    return check_nside(int(stated.split(".")[0]))


def _is_partial(hdu: Any) -> bool:
    explicit = keyword(hdu, "INDXSCHM") == "EXPLICIT"
    return explicit or (len(hdu.columns) > 1 and hdu.columns[0].name.upper() in ("PIXEL", "PIX"))


def _data_names(hdu: Any) -> list[str]:
    return [column.name for column in hdu.columns][int(_is_partial(hdu)) :]


def _stokes_columns(names: list[str]) -> list[int]:
    """The positions of Q and U, or nothing."""
    found = [
        [k for k, name in enumerate(names) if re.fullmatch(_STOKES.format(letter), name.upper())]
        for letter in "QU"
    ]
    return [found[0][0], found[1][0]] if all(found) else []


def _choose_columns(hdu: Any, choice: Any, spin: int | None, role: str) -> list[int]:
    names, option = _data_names(hdu), _option(role, "column")
    if choice is not None:
        several = isinstance(choice, Sequence) and not isinstance(choice, str)
        return [column_index(names, one, option) for one in (choice if several else [choice])]
    stokes = _stokes_columns(names)
    if spin == 2 or (spin is None and stokes and len(names) == 2 and role == "map"):
        if not stokes:
            raise ValueError(f"none of {', '.join(names)} is named Q or U: give both with {option}")
        return stokes
    candidates = [k for k, name in enumerate(names) if not _NOT_DATA.fullmatch(name.upper())] or [0]
    named = [k for k in candidates if _TEMPERATURE.fullmatch(names[k].upper())]
    if role == "map" and len(named) == 1:
        return named
    first, *others = (hdu.data[names[k]] for k in candidates)
    if all(np.array_equal(first, other, equal_nan=True) for other in others):
        return candidates[:1]
    raise ValueError(f"it has the columns {', '.join(names)}: choose one with {option}")


def _is_nested(hdu: Any, given: str | None, role: str) -> bool:
    word = keyword(hdu, "ORDERING")
    if not word.startswith(("RING", "NEST")):
        word = (given or "").upper()
    if not word.startswith(("RING", "NEST")):
        raise ValueError(
            "its header does not say whether the pixels are RING or NESTED: "
            f"set {_option(role, 'ordering')} to one of them"
        )
    return word.startswith("NEST")


def _resolution(hdu: Any, n_maps: int, dtype: DTypeLike) -> int:
    """NSIDE, checked against the table's size and the memory before any pixel is read."""
    stated = keyword(hdu, "NSIDE")
    npix = hdu.header["NAXIS2"] * getattr(hdu.columns[0].format, "repeat", 1)
    if _is_partial(hdu) and not stated:
        raise ValueError("it is a partial-sky file with no NSIDE keyword: add one")
    nside = _stated_nside(stated) if stated else nside_of(npix, "its table")
    if not _is_partial(hdu) and npix != 12 * nside**2:
        raise ValueError(f"its header says NSIDE {nside}, but it has {npix} pixels: correct NSIDE")
    check_memory(
        12 * nside**2 * (n_maps + 2) * np.dtype(dtype).itemsize,
        f"reading a map at NSIDE {nside}",
        "lower its NSIDE, or use dtype=numpy.float32 (--float32)",
    )
    return nside


def _pixels(hdu: Any, name: str, nside: int, dtype: DTypeLike) -> Array:
    values = np.ravel(hdu.data[name])
    if values.dtype.kind not in "biuf":
        raise ValueError(f"its column {name} does not hold numbers: choose another")
    for sentinel in (hdu.header.get("BAD_DATA"), hdu.columns[name].null):
        if isinstance(sentinel, int | float) and not -1.7e30 < sentinel < -1.6e30:
            values = np.where(np.isclose(values, sentinel, rtol=1e-6, atol=0), np.nan, values)
    if _is_partial(hdu):
        index = np.ravel(hdu.data.field(0)).astype(np.int64)
        if (
            len(index) != len(values)
            or not ((index >= 0) & (index < 12 * nside**2)).all()
            or (np.diff(np.sort(index)) == 0).any()
        ):
            raise ValueError(f"its pixel numbers repeat or do not fit NSIDE {nside}: correct them")
        listed, values = values, np.full(12 * nside**2, np.nan, dtype)
        values[index] = listed
    return plain_pixels(values, f"its column {name}", dtype)


def _is_iau(hdus: Any, hdu: Any) -> bool:
    words = (keyword(h, name) for h in (hdu, hdus[0]) for name in ("POLCCONV", "POLCONV"))
    word = next(filter(None, words), "COSMO")
    if word not in ("COSMO", "IAU", "HEALPIX"):
        raise ValueError(f"its POLCCONV is {word!r}, which leaves U's sign open: set COSMO or IAU")
    return word == "IAU"


def read_maps(
    path: PathLike,
    role: str,
    *,
    column: Any = None,
    hdu: Choice = None,
    ordering: str | None = None,
    spin: int | None = None,
    dtype: DTypeLike = np.float64,
) -> MapFile:
    """One map, or Q and U. `role` is "map" or "mask", for the names of options in errors."""
    with reading(path) as file, open_fits(file) as hdus:
        table = _choose_hdu(hdus, hdu, role)
        nside = _resolution(table, 2 if spin else 1, dtype)
        names = [_data_names(table)[k] for k in _choose_columns(table, column, spin, role)]
        nested = _is_nested(table, ordering, role)
        maps = [_pixels(table, name, nside, dtype) for name in names]
        maps = [reorder(values, to_nest=False) for values in maps] if nested else maps
        iau = len(maps) == 2 and _is_iau(hdus, table)
        if iau:
            maps[1] *= -1
        units = {(table.columns[name].unit or "").strip() for name in names} - {""}
        if len(units) > 1:
            raise ValueError(f"its columns differ in unit ({', '.join(units)}): give them one")
        unit = next(iter(units), str(table.header.get("BUNIT") or ""))
        word = keyword(table, "COORDSYS") or keyword(hdus[0], "COORDSYS")
        system = next((name for name, words in _SYSTEMS.items() if word in words), None)
        facts = [
            f"column {' and '.join(names)}",
            f"NSIDE {nside}",
            "NESTED" if nested else "RING",
            *["partial sky"] * _is_partial(table),
            *["U's sign changed from IAU"] * iau,
            f"{system} coordinates" if system else "no coordinates stated",
        ]
    return MapFile(maps, unit, system, "; ".join(facts))


def survey(path: PathLike, hdu: Choice) -> tuple[int, str, str]:
    """From a file's header alone: its NSIDE, the modes it holds (T, EB or TEB), and its unit."""
    with reading(path) as file, open_fits(file) as hdus:
        table = _choose_hdu(hdus, hdu, "map")
        names, nside = _data_names(table), _resolution(table, 1, np.float32)
        unit = (table.columns[names[0]].unit or "").strip()
    stokes = _stokes_columns(names)
    return nside, "T" * (len(names) > len(stokes)) + "EB" * bool(stokes), unit
