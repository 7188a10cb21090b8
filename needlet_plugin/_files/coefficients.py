"""Coefficient maps in FITS: one HEALPix table for each scale."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._core.bank import NeedletBank, require_bank
from .._core.field import NeedletField, as_field, float_type
from .._core.transform import Frame, NeedletCoefficients, coefficient_maps, scale_nsides
from .._sphere.healpix import nside_of
from .._support.types import Array, PathLike, Progress, no_progress
from .atomic import require_free
from .container import Writer, opening, writing

_KIND = "coefficients"


def _add_scale(writer: Writer, frame: Frame, index: int, maps: Array) -> None:
    from astropy.io import fits

    names, npix = ["E", "B"] if frame.spin else ["T"], maps.shape[-1]
    rows = np.empty(npix, [(name, maps.dtype.newbyteorder(">")) for name in names])
    for name, values in zip(names, np.atleast_2d(maps), strict=True):
        rows[name] = values
    j, (first, last) = int(frame.bank.j[index]), frame.bank.ell_ranges[index].tolist()
    hdu = fits.BinTableHDU(rows, name=f"J{j}")
    hdu.header.update(
        PIXTYPE="HEALPIX",
        ORDERING="NESTED" if frame.nest else "RING",
        NSIDE=nside_of(npix, "the map"),
        FIRSTPIX=0,
        LASTPIX=npix - 1,
        INDXSCHM="IMPLICIT",
        OBJECT="FULLSKY",
        SCALE=(j, "needlet scale j; values are beta_jk"),
        LMIN=first,
        LMAX=last,
    )
    if frame.coordinates:
        hdu.header["COORDSYS"] = {"Galactic": "G", "ecliptic": "E"}.get(frame.coordinates, "C")
    writer.add_hdu(hdu, rows)


def write_coefficients(
    path: PathLike, frame: Frame, maps: Iterable[Array], overwrite: bool
) -> None:
    with writing(path, _KIND, overwrite) as (writer, settings):
        for index, values in enumerate(maps):
            _add_scale(writer, frame, index, values)
        writer.add("LOWEST", frame.lowest)
        settings["bank"] = writer.add_bank(frame.bank)
        settings |= {name: getattr(frame, name) for name in _SETTINGS}


_SETTINGS = ("nside", "spin", "nest", "n_iter", "coordinates", "made_with")


def read_coefficients(path: PathLike) -> NeedletCoefficients:
    with opening(path, _KIND) as stored:
        settings = {name: stored.settings[name] for name in _SETTINGS}
        frame, maps = Frame(stored.bank(), lowest=stored["LOWEST"], **settings), []
        for j in frame.bank.j:
            table = stored.hdus[f"J{j}"].data
            values = np.array(
                [table[name] for name in table.names], table.dtype[0].newbyteorder("=")
            )
            maps.append(values if frame.spin else values[0])
    return NeedletCoefficients(frame, maps)


def transform_to_file(
    field: NeedletField | Any,
    bank: NeedletBank,
    path: PathLike,
    *,
    multiresolution: bool = False,
    dtype: DTypeLike | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> None:
    """`transform`, then ``write_to``, but one scale at a time: no scale waits in memory."""
    field = as_field(field)
    bank = require_bank(bank, field.lmax)
    require_free(path, overwrite)
    kind = field._dtype if dtype is None else float_type(dtype)
    nsides = scale_nsides(bank, field.nside, multiresolution)
    maps = coefficient_maps(field, bank, nsides, kind, progress or no_progress)
    write_coefficients(path, Frame.of(field, bank), maps, overwrite)
