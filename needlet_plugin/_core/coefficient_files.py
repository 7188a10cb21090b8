"""What goes with coefficient maps, and their file: one table or image for each scale."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._io.container import Writer, opening, writing
from .._io.map_writing import car_image, healpix_table
from .._sphere.alm import truncate_alm
from .._sphere.car import Car, load_pixels
from .._sphere.healpix_pixels import Healpix
from .._sphere.pixelisation import Pixelisation
from .._support.types import Array, PathLike
from .bank import NeedletBank, load_bank, store_bank
from .observation import Observation

_KIND = "coefficients"


@dataclass(frozen=True, eq=False)
class Frame:
    """What coefficient maps need beside them to be read and inverted."""

    bank: NeedletBank
    pixels: Pixelisation
    spin: int
    n_iter: int
    lowest: Array  # the alms with l <= 1, which a bank need not cover
    coordinates: str | None
    made_with: dict[str, Any]  # the field's options, for the record

    @classmethod
    def of(cls, field: Observation, bank: NeedletBank) -> Frame:
        lowest = truncate_alm(field.alms(), 1).astype(np.complex128)
        return cls(
            bank,
            field.pixels,
            field.spin,
            field.n_iter,
            lowest,
            field.coordinates,
            field.settings(),
        )


def _add_scale(writer: Writer, frame: Frame, index: int, maps: Array) -> None:
    j, (first, last) = int(frame.bank.j[index]), frame.bank.ell_ranges[index].tolist()
    if isinstance(frame.pixels, Healpix):
        columns = dict(zip("EB" if frame.spin else "T", np.atleast_2d(maps), strict=True))
        hdu, rows = healpix_table(columns, f"J{j}", frame.pixels.nest, frame.coordinates)
    else:
        hdu, rows = car_image(maps, frame.pixels, f"J{j}")
    hdu.header.update(SCALE=(j, "needlet scale j; values are beta_jk"), LMIN=first, LMAX=last)
    writer.add_hdu(hdu, rows)


def write_coefficients(
    path: PathLike, frame: Frame, maps: Iterable[Array], overwrite: bool
) -> None:
    version = 1 if isinstance(frame.pixels, Healpix) else None  # which every release reads
    with writing(path, _KIND, overwrite, version) as (writer, settings):
        for index, values in enumerate(maps):
            _add_scale(writer, frame, index, values)
        writer.add("LOWEST", frame.lowest)
        settings["bank"] = store_bank(writer, frame.bank)
        settings |= frame.pixels.settings() | {name: getattr(frame, name) for name in _SETTINGS}


_SETTINGS = ("spin", "n_iter", "coordinates", "made_with")


def read_coefficients(path: PathLike) -> tuple[Frame, list[Array]]:
    with opening(path, _KIND) as stored:
        settings = {name: stored.settings[name] for name in _SETTINGS}
        frame, maps = (
            Frame(
                load_bank(stored), load_pixels(stored.settings), lowest=stored["LOWEST"], **settings
            ),
            [],
        )
        for j in frame.bank.j:
            table = stored.hdus[f"J{j}"].data
            if isinstance(frame.pixels, Car):
                maps.append(
                    frame.pixels.geometry.as_enmap(table.astype(table.dtype.newbyteorder("=")))
                )
                continue
            values = np.array(
                [table[name] for name in table.names], table.dtype[0].newbyteorder("=")
            )
            maps.append(values if frame.spin else values[0])
    return frame, maps
