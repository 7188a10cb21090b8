"""A table by multipole, from a text, FITS or .npy file."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from .._support.limits import MAX_TEXT_BYTES
from .._support.types import Array
from .._support.warn import warn
from .fits_access import choose_hdu, first_bytes, is_fits, is_table, keyword, open_fits
from .text import NumberTable, read_text_table


def read_table(
    path: Path, hdu: Any = None, option: str = "hdu (--cl-hdu)", usual: str = ""
) -> NumberTable:
    """Of a FITS file's several tables, one that has the column `usual` needs no `hdu`."""
    if hdu is not None and not is_fits(path):
        warn(f"{path} is not a FITS file, so {option} has no effect")
    if is_fits(path):
        table = _read_fits(path, hdu, option, usual)
    elif first_bytes(path, 6) == b"\x93NUMPY":
        table = _read_npy(path)
    else:
        table = read_text_table(path)
    if not np.isfinite(table.values).all():
        row = np.nonzero(~np.isfinite(table.values))[0][0]
        raise ValueError(f"row {row} (from 0) has NaN or an infinite value: give it a number")
    if len(table.values) < 3:
        raise ValueError("it has fewer than three rows: save one multipole a row")
    return table


def _require_small(n_bytes: int) -> None:
    if n_bytes > MAX_TEXT_BYTES:
        raise ValueError(
            f"its table is above the limit of {MAX_TEXT_BYTES // 2**20} MiB: "
            "check that it is the right file"
        )


def _read_npy(path: Path) -> NumberTable:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # NumPy's parser of the header raises many kinds
        raise ValueError(f"it is not a plain .npy array ({error}): save it again") from None
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"it holds {array.dtype} of shape {array.shape}: save real columns")
    _require_small(array.nbytes)
    return NumberTable(_as_columns(array))


def _by_multipole(hdu: Any) -> bool:
    """Planck's map files carry their beam in a second table, and healpy's beams may be images."""
    if is_table(hdu):
        return not keyword(hdu, "ORDERING") and keyword(hdu, "PIXTYPE") != "HEALPIX"
    shape = [hdu.header[f"NAXIS{k + 1}"] for k in range(hdu.header["NAXIS"])]
    return (
        len(shape) in (1, 2) and math.prod(shape) <= 9 * max(shape) and not keyword(hdu, "CTYPE2")
    )


def _read_fits(path: Path, choice: Any, option: str, usual: str) -> NumberTable:
    with open_fits(path) as hdus:
        found = {index: hdu for index, hdu in enumerate(hdus) if _by_multipole(hdu)}
        if not found:
            raise ValueError(
                "it holds a map or an image, and no table by multipole: check that it is the "
                "right file, and not the map"
            )
        tables = {index: hdu for index, hdu in found.items() if is_table(hdu)}
        named = {i: hdu for i, hdu in tables.items() if usual in map(str.upper, hdu.columns.names)}
        hdu = choose_hdu(
            found if choice is not None else named or tables or found, choice, "tables", option
        )
        _require_small(hdu.size)
        if not is_table(hdu):
            return NumberTable(_as_columns(hdu.data), from_fits=True)
        columns = [c for c in hdu.columns if hdu.data[c.name].dtype.kind in "iuf"]
        arrays = [np.array(hdu.data[c.name], np.float64).ravel() for c in columns]
        if len({len(array) for array in arrays}) != 1:
            raise ValueError("its table has no numbers, or columns of different lengths")
        # healpy writes anafast's EB and TB under the names of TB and EB.
        renamed = {"C-T": "EB", "C-G": "TB"} if keyword(hdu, "CREATOR") == "HEALPY" else {}
        names = [renamed.get(c.name, c.name) + (f"[{c.unit}]" if c.unit else "") for c in columns]
        return NumberTable(np.column_stack(arrays), names, from_fits=True)


def _as_columns(array: Array) -> Array:
    values = np.atleast_2d(np.array(array, np.float64))
    return values.T if values.shape[1] > values.shape[0] else values
