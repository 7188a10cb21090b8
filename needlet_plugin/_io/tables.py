"""A table by multipole, from a text, FITS or .npy file."""

from pathlib import Path

import numpy as np

from .._support.limits import MAX_TEXT_BYTES
from .fits_access import first_bytes, is_fits, is_table, keyword, open_fits
from .text import NumberTable, read_text_table


def read_table(path: Path) -> NumberTable:
    if is_fits(path):
        table = _read_fits(path)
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
    values = np.atleast_2d(np.array(array, np.float64))
    return NumberTable(values.T if values.shape[1] > values.shape[0] else values)


def _read_fits(path: Path) -> NumberTable:
    """The first table that is not a map: Planck's map files carry their beam in a second one."""
    with open_fits(path) as hdus:
        tables = (h for h in hdus if is_table(h) and not keyword(h, "ORDERING"))
        hdu = next((h for h in tables if keyword(h, "PIXTYPE") != "HEALPIX"), None)
        if hdu is None:
            raise ValueError("it holds a map or an image, and no table by multipole")
        _require_small(hdu.size)
        columns = [c for c in hdu.columns if hdu.data[c.name].dtype.kind in "iuf"]
        arrays = [np.array(hdu.data[c.name], np.float64).ravel() for c in columns]
        if len({len(array) for array in arrays}) != 1:
            raise ValueError("its table has no numbers, or columns of different lengths")
        names = [c.name + (f"[{c.unit}]" if c.unit else "") for c in columns]
        return NumberTable(np.column_stack(arrays), names, from_fits=True)
