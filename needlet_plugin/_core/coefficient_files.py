"""What goes with coefficient maps, and their file: one HEALPix table for each scale."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._io.container import Writer, opening, writing
from .._io.map_writing import healpix_table
from .._sphere.alm import truncate_alm
from .._support.types import Array, PathLike
from .bank import NeedletBank, load_bank, store_bank
from .observation import Observation

_KIND = "coefficients"


@dataclass(frozen=True, eq=False)
class Frame:
    """What coefficient maps need beside them to be read and inverted."""

    bank: NeedletBank
    nside: int
    spin: int
    nest: bool
    n_iter: int
    lowest: Array  # the alms with l <= 1, which a bank need not cover
    coordinates: str | None
    made_with: dict[str, Any]  # the field's options, for the record

    @classmethod
    def of(cls, field: Observation, bank: NeedletBank) -> Frame:
        lowest = truncate_alm(field.alms(), 1).astype(np.complex128)
        s = field.settings()
        return cls(
            bank, s["nside"], field.spin, s["nest"], field.n_iter, lowest, field.coordinates, s
        )


def _add_scale(writer: Writer, frame: Frame, index: int, maps: Array) -> None:
    columns = dict(zip("EB" if frame.spin else "T", np.atleast_2d(maps), strict=True))
    j, (first, last) = int(frame.bank.j[index]), frame.bank.ell_ranges[index].tolist()
    hdu, rows = healpix_table(columns, f"J{j}", frame.nest, frame.coordinates)
    hdu.header.update(SCALE=(j, "needlet scale j; values are beta_jk"), LMIN=first, LMAX=last)
    writer.add_hdu(hdu, rows)


def write_coefficients(
    path: PathLike, frame: Frame, maps: Iterable[Array], overwrite: bool
) -> None:
    with writing(path, _KIND, overwrite) as (writer, settings):
        for index, values in enumerate(maps):
            _add_scale(writer, frame, index, values)
        writer.add("LOWEST", frame.lowest)
        settings["bank"] = store_bank(writer, frame.bank)
        settings |= {name: getattr(frame, name) for name in _SETTINGS}


_SETTINGS = ("nside", "spin", "nest", "n_iter", "coordinates", "made_with")


def read_coefficients(path: PathLike) -> tuple[Frame, list[Array]]:
    with opening(path, _KIND) as stored:
        settings = {name: stored.settings[name] for name in _SETTINGS}
        frame, maps = Frame(load_bank(stored), lowest=stored["LOWEST"], **settings), []
        for j in frame.bank.j:
            table = stored.hdus[f"J{j}"].data
            values = np.array(
                [table[name] for name in table.names], table.dtype[0].newbyteorder("=")
            )
            maps.append(values if frame.spin else values[0])
    return frame, maps
