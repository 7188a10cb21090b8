"""Whether a file holds C_l or D_l, and in what unit: from its words, or from the CMB's shape."""

import math
import re
from collections.abc import Mapping

import numpy as np

from .._sphere.alm import dl_to_cl
from .._support.types import Array
from .._support.units import T_CMB, is_unitless, to_microkelvin, to_microkelvin_squared
from .spectrum_columns import LENSING, Layout
from .text import NumberTable

_UNITS = {"µK²": 1.0, "mK²": 1e6, "K²": 1e12, "dimensionless": (T_CMB * 1e6) ** 2}
_UNIT_IN_TEXT = re.compile(r"(?i)\b(u|mu|micro|m|µ|μ|)_? ?K(?:_?cmb)?\]?\)?(?:\^|\*\*)?[2²]")
# l(l+1), not raised to a power, and then 2 pi
_DL_IN_TEXT = re.compile(
    r"(l|ell|ℓ) ?\*? ?\( ?(l|ell|ℓ) ?\+ ?1 ?\)(?![\])} ]*(\^|\*\*|²))"
    r".{0,25}?2 ?\*? ?\\?(pi|π)|\bd_?(l|ell|ℓ)\b"
)
_KIND_OPTION = "say which with kind='cl' or kind='dl' (--cl-kind)"


def _slope(values: Array) -> float:
    """In log against log, from l = 2 to 30."""
    low = values[2:31]
    return float(np.polyfit(np.log(np.arange(len(low)) + 2), np.log(low), 1)[0])


def recognise(spectra: Mapping[str, Array]) -> tuple[str | None, str | None]:
    """The kind and unit in which TT is the CMB's: flat in D_l near 1000 µK², then rising.

    Beside EE and TE, any TT that is flat in D_l settles the kind, as that of tensor modes does.
    """
    tt = spectra.get("TT")
    if tt is None or len(tt) < 6 or not (tt[2:31] > 0).all():
        return None, None
    ell, polarised = np.arange(len(tt)), {"EE", "TE"} <= set(spectra) and spectra["TE"].any()
    for kind, dl in (("dl", tt), ("cl", tt * ell * (ell + 1) / (2 * np.pi))):
        if not np.isfinite(dl).all() or abs(_slope(dl)) > 0.5:
            continue
        plateau = np.median(dl[2:31])
        peaks = len(dl) > 240 and 3 < dl[200:240].mean() / plateau < 12
        if peaks or (100 < len(dl) <= 240 and 2 < dl[90:100].mean() / plateau < 4):
            return kind, next((u for u, f in _UNITS.items() if 400 < plateau * f < 2500), None)
        if 100 < plateau < 1e4:
            return kind, "µK²"
        if polarised:
            return kind, None
    return None, None


def settle_kind(
    table: NumberTable, layout: Layout, seen: str | None, tt: Array | None
) -> tuple[str, str]:
    stated, words = set(layout.kinds), table.comments.lower()
    if not stated and _DL_IN_TEXT.search(words):
        stated = {"dl"}
    if not stated and table.from_fits and layout.ell is None and table.names:
        stated = {"cl"}
    if len(stated | ({seen} if seen else set())) > 1:
        raise ValueError(
            f"its header and its values disagree on whether it is C_l or D_l: {_KIND_OPTION}"
        )
    if stated:
        return stated.pop(), "as the file says"
    if seen:
        return seen, "from the CMB's shape"
    if layout.like_camb:
        return "dl", "CAMB's convention"
    if "noise" in words and not re.search(r"\+ ?1", words):
        return "cl", "the convention for noise"
    if layout.ell is None and not _like_a_plateau(tt):
        return "cl", "healpy's convention for a bare array"
    raise ValueError(
        f"nothing in it says whether it is C_l or D_l = l(l+1) C_l / 2 pi: {_KIND_OPTION}"
    )


def _like_a_plateau(tt: Array | None) -> bool:
    """Whether a spectrum starts as the CMB's D_l does, for scalar or tensor modes."""
    if tt is None or len(tt) < 6 or tt[:2].any() or not (tt[2:31] > 0).all():
        return False
    return bool(tt[2] > 1.03 * tt[4] and abs(_slope(tt)) < 0.5)


def _unit_name(unit: str) -> str | None:
    linear = to_microkelvin(unit)
    factor = linear**2 if linear else to_microkelvin_squared(unit)
    return next((name for name, known in _UNITS.items() if known == factor), None)


def settle_unit(
    table: NumberTable, layout: Layout, given: str | None, seen: str | None, tiny: bool
) -> tuple[str, float, str]:
    """The unit's name, the factor to µK², and the evidence."""
    option = "pass unit='uK^2', 'mK^2', 'K^2', 'dimensionless' or 'none' (--cl-unit)"
    if given is not None:
        name = "dimensionless" if given.lower() == "dimensionless" else _unit_name(given)
        if name is None and not is_unitless(given):
            raise ValueError(f"the unit {given!r} is not known: {option}")
        return name or "not converted", _UNITS.get(name or "", 1.0), "as given"
    words = {unit for unit in layout.units if not is_unitless(unit)}
    words = words or {f"{prefix}K^2" for prefix in _UNIT_IN_TEXT.findall(table.comments)}
    stated = {_unit_name(word) for word in words}
    if not stated and re.search(r"(?i)dimensionless.{0,40}l\(l\+1\)", table.comments):
        stated = {"dimensionless"}  # CLASS's own format
    if None in stated or len(stated | ({seen} if seen else set())) > 1:
        found = ", ".join(sorted(words)) or "dimensionless"
        raise ValueError(f"its unit ({found}) is unknown, mixed, or not its values': {option}")
    if name := next(iter(stated), seen):
        return name, _UNITS[name], "as the file says" if stated else "from the CMB's amplitude"
    if tiny:
        raise ValueError(
            f"its CMB spectra are far too small for µK², and it states no unit: {option}"
        )
    return "no unit", 1.0, "values kept as they are"


def other_spectrum(
    name: str, values: Array, layout: Layout, kind: str, factor: float
) -> tuple[str, Array]:
    """C_l of the lensing potential or of galaxies. Only a T or an E brings a unit with it."""
    ell = np.arange(len(values), dtype=float)
    cl = dl_to_cl(values) if kind == "dl" else values
    cross = name[0] in "TE"
    if name in LENSING.values() and kind == "dl":  # CAMB writes those of the deflection
        if "BB" in layout.spectra or "EP" in layout.others:
            cl = cl / np.maximum(ell * (ell + 1), 1) ** (0.5 if cross else 1)
        else:  # but in a file of scalar modes l**4 C_l and l**3 C_l, times T_CMB squared
            unit = math.sqrt(factor) / (T_CMB * 1e6)
            cl = values / np.maximum(ell, 1) ** (4 - cross) * unit ** (2 - cross)
    name = {"phiphi": "PP", "TPhi": "TP", "Ephi": "EP"}.get(name, name)
    return name, cl * math.sqrt(factor) ** cross
