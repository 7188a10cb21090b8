"""What our own map files say beside their pixels, so that the next command needs no flag."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._support.types import Array
from .fits_access import open_fits, reading

_HEADER = {
    "band_limit": "NDLLMAX",
    "pixwin": "NDLPIXW",
    "purify_e": "NDLPUREE",
    "purify_b": "NDLPUREB",
}


def record_hdus(
    spin: int, options: Mapping[str, Any], beam: Array, mask: Array | None, notes: Sequence[str]
) -> list[Any]:
    """Images, which readers of HEALPix tables pass over. The beam holds any pixel window."""
    from astropy.io import fits

    letter = "P" if spin else "T"
    hdus = [fits.ImageHDU(beam, name=f"NDLBEAM{letter}")]
    hdus[0].header.update(
        {key: options[name] for name, key in _HEADER.items() if options.get(name)}
    )
    hdus[0].header["NDLNOTES"] = json.dumps(list(notes))
    if mask is not None:
        binary = np.isin(mask, (0, 1)).all()
        hdus.append(
            fits.ImageHDU(mask.astype(np.uint8) if binary else mask, name=f"NDLMASK{letter}")
        )
    return hdus


def read_record(path: Any, spin: int) -> dict[str, Any]:
    """The options, the beam, the RING mask and the notes; nothing for any other file."""
    if not isinstance(path, str | os.PathLike):
        return {}
    letter = "P" if spin else "T"
    with reading(path) as file, open_fits(file) as hdus:
        if not hdus[0].header.get("NDLFIELD") or f"NDLBEAM{letter}" not in hdus:
            return {}
        beam = hdus[f"NDLBEAM{letter}"]
        found = {name: beam.header[key] for name, key in _HEADER.items() if key in beam.header}
        found |= {
            "beam": np.array(beam.data, float),
            "notes": tuple(json.loads(beam.header["NDLNOTES"])),
        }
        if f"NDLMASK{letter}" in hdus:
            found["mask"] = np.array(hdus[f"NDLMASK{letter}"].data, float)
        return found
