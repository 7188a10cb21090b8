"""CAR maps in FITS images, as pixell and NaMaster's examples write them."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._sphere.arrays import plain_pixels
from .._sphere.car import Car
from .._sphere.car_geometry import CarGeometry
from .._support.limits import check_memory
from .._support.types import Array
from .fits_access import choose_hdu, is_table, keyword
from .map_layout import MapOptions, several

_LETTERS = {"T": 0, "I": 0, "Q": -2, "U": -1}


def _is_sky(hdu: Any) -> bool:
    return (
        not is_table(hdu)
        and hdu.header.get("NAXIS", 0) > 1
        and bool(re.match(r"RA\b|DEC\b|[GE]L(ON|AT)", keyword(hdu, "CTYPE1")))
    )


@dataclass(frozen=True, eq=False)
class CarImages:
    """The planes that a file offers: one map; Q and U; or T, Q and U."""

    pixels: Car
    planes: list[tuple[Any, int]]  # an HDU, and a position in it
    options: MapOptions

    @classmethod
    def of(cls, hdus: Any, options: MapOptions) -> CarImages | None:
        """None for a file with no image of the sky. No pixel is read."""
        found: dict[int, Any] = {}
        for index, hdu in enumerate(hdus):
            if is_table(hdu) and not found:  # whose header is checked before looking past it
                return None
            if _is_sky(hdu):
                found[index] = hdu
        if not found:
            return None
        from astropy.wcs import WCS

        chosen = list(found.values())
        if (
            options.hdu is not None
            or len(found) > 3
            or (len(found) > 1 and options.role != "map" and options.role != "simulation")
            or (len(found) > 1 and any(len(h.shape) > 2 for h in chosen))
        ):
            chosen = [
                choose_hdu(found, one, "maps", options.spelled("hdu"))
                for one in several(options.hdu)
            ]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # astropy reports each default that it fills in
            first, *others = (
                CarGeometry.from_wcs(WCS(h.header, naxis=2), h.shape[-2:]) for h in chosen
            )
        if not all(map(first.is_laid_out_as, others)):
            raise ValueError(f"its images differ in geometry: choose with {options.spelled('hdu')}")
        if any(sum(n > 1 for n in h.shape[:-2]) > 1 for h in chosen):
            raise ValueError(
                f"its image has shape {chosen[0].shape}: write each split to its own file"
            )
        planes = [(h, k) for h in chosen for k in range(math.prod(h.shape[:-2]))]
        if options.column is not None:
            planes = [_plane(planes, one, options) for one in several(options.column)]
        if len(planes) > (3 if options.role in ("map", "simulation") else 1):
            raise ValueError(
                f"it has {len(planes)} planes: choose with {options.spelled('column')}"
            )
        return cls(Car(first), planes, options)

    @property
    def modes(self) -> str:
        return {1: "T", 2: "EB", 3: "TEB"}[len(self.planes)]

    @property
    def hdu(self) -> Any:
        return self.planes[-1][0]

    @property
    def has_stokes_axis(self) -> bool:
        return any(keyword(self.hdu, f"CTYPE{k}") == "STOKES" for k in (3, 4))

    def read(self, spin: int | None, dtype: DTypeLike) -> list[Array]:
        """One map, or Q and U, in the grid's order."""
        if "TE"[bool(spin)] not in self.modes and spin is not None:
            raise ValueError(
                f"it holds {'one map' if spin else 'Q and U'}, which is not of spin {spin}: check "
                f"the file, or choose its planes with {self.options.spelled('column')}"
            )
        chosen = self.planes[-2:] if spin or self.modes == "EB" else self.planes[:1]
        remedy = "cut out a part of it, or use dtype=numpy.float32 (--float32)"
        check_memory(
            self.pixels.grid.size * 4 * np.dtype(dtype).itemsize, f"reading {self.pixels}", remedy
        )
        images = (hdu.data.reshape(-1, *self.pixels.shape)[k] for hdu, k in chosen)
        return [
            self.pixels.from_user(plain_pixels(one, "its image", dtype, self.pixels))
            for one in images
        ]


def _plane(planes: Sequence[tuple[Any, int]], choice: Any, options: MapOptions) -> tuple[Any, int]:
    word = str(choice).strip().upper()
    if word.isdecimal() and int(word) < len(planes):
        return planes[int(word)]
    if word in _LETTERS and len(planes) in ((2, 3) if _LETTERS[word] else (1, 3)):
        return planes[_LETTERS[word]]
    raise ValueError(
        f"it has no plane {choice!r}: set {options.spelled('column')} to a number from 0 to "
        f"{len(planes) - 1}"
    )
