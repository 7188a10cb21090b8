"""Reading theory spectra: D_l or C_l, in any unit, to C_l in µK² from l = 0."""

import re
from collections.abc import Sequence

import numpy as np

from .._sphere.alm import dl_to_cl
from .._support.limits import MAX_LMAX, whole_number
from .._support.types import Array, PathLike
from .._support.units import T_CMB, is_unitless, to_microkelvin, to_microkelvin_squared
from .._support.warn import warn
from .fits_access import reading
from .spectrum_columns import OPTION, Layout, explicit_layout, find_layout
from .tables import read_table
from .text import NumberTable

_UNITS = {"µK²": 1.0, "mK²": 1e6, "K²": 1e12, "dimensionless": (T_CMB * 1e6) ** 2}
_KINDS = {"cl": "C_l", "dl": "D_l"}
_UNIT_IN_TEXT = re.compile(r"(?i)\b(u|mu|micro|m|µ|μ|)_? ?K(?:_?cmb)?\]?\)?(?:\^|\*\*)?[2²]")


class Spectra(dict[str, Array]):
    """C_l from l = 0 by name. `description` says how the file was read."""

    description = ""


def read_spectrum(
    path: PathLike,
    *,
    columns: Sequence[str | None] | str | None = None,
    kind: str | None = None,
    unit: str | None = None,
    lmin: int | None = None,
) -> Spectra:
    """Read a spectrum file of CAMB, CLASS, Planck, WMAP or HEALPix, or a CSV or .npy file.

    What the file does not state is recognised from the CMB's own shape. Where that does not
    settle it, a `ValueError` names the argument that will.

    Parameters
    ----------
    path : path
    columns : sequence, optional
        The columns in order, such as ``["ell", "TT", None, "EE"]``; None passes one over.
    kind : {"cl", "dl"}, optional
        Whether the values are C_l, or D_l = l(l+1) C_l / 2 pi.
    unit : str, optional
        "uK^2", "mK^2", "K^2", "dimensionless" (for Delta T / T), or "none" to convert nothing.
    lmin : int, optional
        The first row's multipole, for a file with no column of multipoles.

    Returns
    -------
    dict
        C_l in µK² from l = 0 under "TT", and "EE", "BB", "TE" where the file has them. Its
        ``description`` attribute says how the file was read.
    """
    if kind is not None and (kind := kind.lower().replace("_", "")) not in _KINDS:
        raise ValueError(f"kind must be 'cl' or 'dl', not {kind!r}")
    with reading(path) as file, np.errstate(all="ignore"):
        table = read_table(file)
        n_columns = table.values.shape[1]
        layout = find_layout(table) if columns is None else explicit_layout(columns, n_columns)
        first, count = _multipoles(table, layout, lmin)
        spectra = {
            name: np.r_[np.zeros(first), table.values[:count, index]]
            for name, index in layout.spectra.items()
        }
        seen_kind, seen_unit = _recognise(spectra.get("TT"))
        if layout.measured and layout.unnamed and not seen_kind:
            raise ValueError(f"its header does not say which spectrum it holds: pass {OPTION}")
        kind, kind_source = (kind, "as given") if kind else _kind(table, layout, seen_kind)
        unit_name, factor, unit_source = _unit(table, layout, unit, seen_unit)
        result = Spectra(
            {name: (dl_to_cl(v) if kind == "dl" else v) * factor for name, v in spectra.items()}
        )
        _check_values(result, layout, path)
    names = ", ".join(f"{name} from column {index}" for name, index in layout.spectra.items())
    tail = "; the sparse multipoles after that are not used" * (count < len(table.values))
    result.description = (
        f"{names} ({layout.how}); {_KINDS[kind]} ({kind_source}); {unit_name} ({unit_source}); "
        f"l = {first} to {first + count - 1}{tail}"
    )
    return result


def consecutive_rows(ell: Array) -> int:
    """How many rows, from the first, hold every multipole. A sparse tail may follow them."""
    steps = np.diff(ell)
    if (steps <= 0).any():
        raise ValueError(
            f"its multipoles do not rise after l = {ell[np.argmax(steps <= 0)]:g}: "
            "keep one table, sorted, with each multipole once"
        )
    count = 1 + int(np.argmax(np.r_[steps, 0] != 1))
    if (ell % 1).any() or not 0 <= ell[0] <= 2 or (count < len(ell) and ell[count - 1] < 100):
        raise ValueError(
            f"its multipoles ({', '.join(f'{x:g}' for x in ell[max(count - 2, 0) :][:4])}, ...) "
            "are binned, or start after l = 2: give every multipole, from l = 0, 1 or 2"
        )
    if (steps[count:] == 1).sum() > 1:
        raise ValueError(f"the row for l = {ell[count - 1] + 1:g} is missing: put it back")
    return count


def _multipoles(table: NumberTable, layout: Layout, lmin: int | None) -> tuple[int, int]:
    """The first row's multipole, and the number of rows to use."""
    if layout.ell is not None:
        ell = table.values[:, layout.ell]
        count = consecutive_rows(ell)
        if lmin not in (None, ell[0]):
            raise ValueError(f"its multipoles start at {ell[0]:g}, not at lmin = {lmin}: drop lmin")
        return int(ell[0]), count
    if lmin is not None:
        return whole_number(lmin, "lmin", 0, MAX_LMAX), len(table.values)
    column = np.abs(table.values[:, next(iter(layout.spectra.values()))])
    if not (table.from_fits or column[:2].max() <= 1e-6 * column[2] or np.ptp(column) == 0):
        raise ValueError(
            "it has no column of multipoles, and does not begin with two zeros for l = 0 and 1: "
            "give its first multipole with lmin=0 or lmin=2 (--cl-lmin)"
        )
    return 0, len(column)


def _recognise(tt: Array | None) -> tuple[str | None, str | None]:
    """The kind and unit in which `tt` is the CMB's: flat in D_l near 1000 µK², then a peak."""
    if tt is None or len(tt) < 6 or not (tt[2:31] > 0).all():
        return None, None
    ell = np.arange(len(tt))
    for kind, dl in (("dl", tt), ("cl", tt * ell * (ell + 1) / (2 * np.pi))):
        if not np.isfinite(dl).all():
            continue
        plateau = np.median(dl[2:31])
        if abs(np.polyfit(np.log(ell[2:31]), np.log(dl[2:31]), 1)[0]) > 0.5:
            continue
        if len(dl) > 240 and 3 < dl[200:240].mean() / plateau < 12:
            return kind, next((u for u, f in _UNITS.items() if 400 < plateau * f < 2500), None)
        if 100 < plateau < 1e4:
            return kind, "µK²"
    return None, None


def _kind(table: NumberTable, layout: Layout, seen: str | None) -> tuple[str, str]:
    stated, words = set(layout.kinds), table.comments.lower()
    if not stated and re.search(
        r"(l|ell|ℓ) ?\*? ?\( ?(l|ell|ℓ) ?\+ ?1 ?\)|\bd_?(l|ell|ℓ)\b", words
    ):
        stated = {"dl"}
    if not stated and table.from_fits and layout.ell is None:
        stated = {"cl"}
    option = "say which with kind='cl' or kind='dl' (--cl-kind)"
    if len(stated | ({seen} if seen else set())) > 1:
        raise ValueError(
            f"its header and its values disagree on whether it is C_l or D_l: {option}"
        )
    if stated:
        return stated.pop(), "as the file says"
    if seen:
        return seen, "from the CMB's shape"
    if layout.like_camb:
        return "dl", "CAMB's convention"
    if layout.ell is None:
        return "cl", "healpy's convention for a bare array"
    raise ValueError(f"nothing in it says whether it is C_l or D_l = l(l+1) C_l / 2 pi: {option}")


def _unit_name(unit: str) -> str | None:
    linear = to_microkelvin(unit)
    factor = linear**2 if linear else to_microkelvin_squared(unit)
    return next((name for name, known in _UNITS.items() if known == factor), None)


def _unit(
    table: NumberTable, layout: Layout, given: str | None, seen: str | None
) -> tuple[str, float, str]:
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
    return "no unit", 1.0, "values kept as they are"


def _check_values(spectra: Spectra, layout: Layout, path: PathLike) -> None:
    for name, cl in spectra.items():
        if not np.isfinite(cl).all():
            raise ValueError(f"its {name} overflows in µK²: check the values and the unit")
        if name[0] == name[1] and (cl < 0).any():
            problem = f"{name} is negative at l = {np.argmax(cl < 0)}"
            if not layout.measured:
                raise ValueError(
                    f"{problem}, which an auto-spectrum cannot be: check the file, "
                    f"or its order of columns with {OPTION}"
                )
            warn(f"{path} is a measured spectrum whose {problem}: it cannot be a model there")
