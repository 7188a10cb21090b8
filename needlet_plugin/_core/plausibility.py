"""Noticing a model that misses the map by a convention, not by physics."""

import numpy as np

from .._support.types import Array

_UNIT_MISTAKES = {
    -12: "the map is in K and the spectrum in µK²",
    -6: "the map is in mK and the spectrum in µK²",
    6: "the spectrum is in mK² and the map in µK",
    12: "the spectrum is in K² (or dimensionless) and the map in µK",
}


def convention_problem(measured: Array, model: Array, model_as_dl: Array) -> str | None:
    """What is wrong with the units or the kind of spectrum, going by the power in each scale.

    `model_as_dl` is the model's power had its spectrum been D_l.
    """
    usable = (measured > 0) & (model > 0) & (model_as_dl > 0)
    if not usable.any():
        return None
    miss, miss_as_dl = (np.log10(measured[usable] / m[usable]) for m in (model, model_as_dl))
    if np.median(np.abs(miss_as_dl)) < 0.3 and np.median(np.abs(miss)) > 0.6:
        return (
            "the spectrum looks like D_l = l(l+1) C_l / 2 pi, not C_l: the map fits it far better "
            "that way. Pass C_l from l = 0, or read the file with read_spectrum"
        )
    decades = round(float(np.median(miss)))
    if abs(decades) < 4:
        return None
    nearest = min(_UNIT_MISTAKES, key=lambda known: abs(known - decades))
    cause = _UNIT_MISTAKES[nearest] if abs(nearest - decades) <= 1 else "they differ in unit"
    return (
        f"the units look wrong: the map has about 1e{decades:+d} times the model's power, as if "
        f"{cause}. State the map's unit (unit='mK', --unit mK) or convert it; if the units are "
        "right, check the model's beam and noise"
    )
