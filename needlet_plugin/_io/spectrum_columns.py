"""Which column of a spectrum file is which: from its words, or else from its physics."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._support.types import Array
from .text import NumberTable

SPECTRA = ("TT", "EE", "BB", "TE", "TB", "EB")
OPTION = "columns=['ell', 'TT', None, ...] (--cl-columns ell,TT,-)"

_ELL = {"l", "ell", "ells", "ℓ", "multipole", "multipoles", "multipolel"}
_ALIASES = {
    "temperature": "TT",
    "gradient": "EE",
    "curl": "BB",
    **dict.fromkeys(["tg", "gt", "et"], "TE"),
    **dict.fromkeys(["ct", "tc", "bt"], "TB"),
    **dict.fromkeys(["cg", "gc", "be"], "EB"),
    **{name.lower(): name for name in SPECTRA},
}
_OTHER = re.compile(
    r"(dens|lens)\[\d+\]-(dens|lens)\[\d+\]|([TE]|phi)-?(dens|lens)\[\d+\]", re.IGNORECASE
)
LENSING = {
    "pp": "PP",
    "tp": "TP",
    "ep": "EP",
    "pt": "TP",
    "pe": "EP",
    "dd": "PP",
    "dt": "TP",
    "de": "EP",
}
_POTENTIAL = {"phiphi": "phiphi", "tphi": "TPhi", "ephi": "Ephi"}  # CLASS's own names
_KIND = r"([cdn])(?:ells?|ls?|ℓ)"
_ERROR = re.compile(r"err|sigma|uncert|^[+-]?d[cd]_?(l|ell)$")

# The orders in which CAMB, CLASS, Planck and WMAP write the columns after l.
_ORDERS = ["TT EE BB TE", "TT EE TE BB", "TT TE EE BB", "TT EE TE", "TT TE EE"]


@dataclass
class Layout:
    """The columns' positions, and what their names say besides."""

    ell: int | None
    spectra: dict[str, int]
    how: str
    kinds: set[str] = field(default_factory=set)  # "cl" or "dl"
    units: set[str] = field(default_factory=set)
    measured: bool = False  # it has error columns
    two_maps: bool = False  # it has both EB and BE, say: a measured cross-spectrum
    unnamed: bool = False  # its one spectrum is TT only by default
    like_camb: bool = False
    others: dict[str, int] = field(default_factory=dict)  # spectra of lensing or of galaxies


def _bare(name: str) -> str:
    return re.sub(r"^\d+:|[\[(].*|[\s_^{}$\\-]", "", name.lower())


def is_ell_name(name: str) -> bool:
    return _bare(name) in _ELL


def counts_multipoles(column: Array) -> bool:
    """Whether a column without a name rises as multipoles, or the centres of bins, do."""
    steps = np.diff(column)
    return bool(
        column[0] >= 0 and column[-1] < 1e6 and (steps >= 0).all() and np.median(steps) >= 1
    )


def explicit_layout(columns: Sequence[str | None] | str, n_columns: int) -> Layout:
    names = columns.split(",") if isinstance(columns, str) else list(columns)
    if len(names) > n_columns:
        raise ValueError(f"it has {n_columns} columns, and `columns` names {len(names)}")
    layout = Layout(None, {}, "as given")
    for index, name in enumerate(str(n or "-").strip().upper() for n in names):
        if is_ell_name(name) and layout.ell is None:
            layout.ell = index
        elif name in SPECTRA and name not in layout.spectra:
            layout.spectra[name] = index
        elif name not in ("-", ""):
            raise ValueError(
                f"`columns` has {name!r}: use ell and {', '.join(SPECTRA)} once each, "
                "and None or - to pass over a column"
            )
    if not layout.spectra:
        raise ValueError(f"`columns` names no spectrum: pass {OPTION}")
    return layout


def counts_rows(name: str, column: Array) -> bool:
    """Whether a column only numbers the rows, as Healpix.jl does from 1 and pandas from 0."""
    return _bare(name) in ("index", "idx", "row") and column[0] in (0, 1)


def _has_spectrum(names: list[str], spectrum: str) -> bool:
    return any(re.fullmatch(f"({_KIND})?{spectrum.lower()}({_KIND})?", _bare(n)) for n in names)


def _from_names(names: list[str]) -> Layout | None:
    layout, unnamed = Layout(None, {}, "from the header"), []
    if "TxT" in names:  # CAMB's matrix of all pairs, which holds each cross-spectrum twice
        names = [{"TxT": "TT", "TxE": "TE", "ExE": "EE"}.get(name, name) for name in names]
    for index, name in enumerate(names):
        bare = _bare(name)
        kind = re.fullmatch(f"{_KIND}(.*)", bare) or re.fullmatch(f"(?:..){_KIND}()", bare)
        spectrum = _ALIASES.get(bare) or (kind and _ALIASES.get(kind[2] or bare[:2]))
        if _ERROR.search(name.lower()):
            layout.measured = True
            continue
        if bare in _ELL:
            layout.ell = index if layout.ell is None else layout.ell
            continue
        plain = re.sub(r"^\d+:", "", name)
        if (
            other := LENSING.get(bare)
            or _POTENTIAL.get(bare)
            or (_OTHER.fullmatch(plain) and plain)
        ):
            layout.others[other] = index
            continue
        letters = (kind[2] or bare[:2] if kind and bare not in _ALIASES else bare).upper()
        if spectrum and letters == spectrum[::-1] != spectrum and _has_spectrum(names, spectrum):
            spectrum, layout.two_maps = letters, True
        if spectrum in layout.spectra:
            raise ValueError(f"two columns are named {spectrum}: choose with {OPTION}")
        if spectrum:
            layout.spectra[spectrum] = index
        elif kind and not kind[2] and len(kind[0]) <= 5:
            unnamed.append(index)
        else:
            continue
        layout.kinds |= {"dl" if kind[1] == "d" else "cl"} if kind else set()
        layout.units |= set(re.findall(r"[\[(](.*)[\])]", name))
    if not layout.spectra and len(unnamed) == 1:
        layout.spectra, layout.unnamed = {"TT": unnamed[0]}, True
    layout.like_camb = names[0] == "L" and len(layout.spectra) >= 3
    return layout if layout.spectra or layout.others else None


def _from_descriptions(comments: str, n_columns: int) -> Layout | None:
    """WMAP's headers, which have a line "Column 2 = ..." for each column."""
    layout = Layout(None, {}, "from the header")
    for number, text in re.findall(r"(?im)^column\s+(\d{1,3})\s*[=:](.*)", comments):
        index, name = int(number) - 1, re.search(r"\b(TT|EE|BB|TE|TB|EB)\b", text)
        if not 0 <= index < n_columns:
            return None
        if _ERROR.search(text.lower()):
            layout.measured = True
        elif name:
            layout.spectra.setdefault(name[1], index)
        elif "multipole" in text.lower() and layout.ell is None:
            layout.ell = index
    return layout if layout.spectra else None


def _from_title(table: NumberTable) -> Layout | None:
    """A forecast of one spectrum's noise, whose columns are its variants."""
    named = set(re.findall(r"\b(?:TT|EE|BB)\b", table.comments.upper()))
    count = table.values.shape[1] - 1
    if len(named) != 1 or "noise" not in table.comments.lower() or not count:
        return None
    if not counts_multipoles(table.values[:, 0]) or (table.values[:, 1:] < 0).any():
        return None
    how = f"the header names it; the first of {count} variants, and `columns` chooses another"
    return Layout(0, {named.pop(): 1}, how if count > 1 else "from the header")


def _is_physical(ell: Array, spectra: dict[str, Array]) -> bool:
    """Whether these could be the CMB's spectra. Error columns and swapped columns fail."""
    signal = (ell >= 2) & (ell <= 3000)  # further out, round-off takes over
    tt, ee, te = (spectra[name][signal] for name in ("TT", "EE", "TE"))
    bb, ell = spectra.get("BB", 0 * ell)[signal], ell[signal]
    if not len(ell) or min(tt.min(), ee.min(), bb.min()) < 0:
        return False
    bound = np.sqrt(tt) * np.sqrt(ee)
    return bool(
        (np.abs(te) <= 1.001 * bound).all()
        and (np.abs(te) > 0.1 * bound).any()
        and (ee[:10] < 0.01 * tt[:10]).all()
        # A lensing potential in BB's place is far above EE at low l, or far below it everywhere.
        and (bb <= 2 * ee).all()
        and (not bb.any() or (bb > 3e-4 * ee).any())
        and (ell.max() < 100 or te.min() < 0)
    )


def _from_values(values: Array) -> Layout:
    has_ell = values.shape[1] > 1 and counts_multipoles(values[:, 0])
    first, count = int(has_ell), values.shape[1] - has_ell
    ell_column = 0 if has_ell else None
    if count == 1:
        return Layout(ell_column, {"TT": first}, "its one spectrum", unnamed=True)
    ell = values[:, 0] if has_ell else np.arange(len(values))
    orders = [{name: first + k for k, name in enumerate(o.split())} for o in _ORDERS]
    fitting = [
        order
        for order in orders
        if len(order) <= count and _is_physical(ell, {n: values[:, k] for n, k in order.items()})
    ]
    if not fitting or (len(fitting) > 1 and len(fitting[1]) == len(fitting[0])):
        raise ValueError(
            f"no header names its {values.shape[1]} columns, and they are not clearly a theory's "
            f"TT, EE, BB and TE (some may be errors): say what they are with {OPTION}"
        )
    return Layout(ell_column, fitting[0], "recognised from the values")


def find_layout(table: NumberTable) -> Layout:
    layout = table.names and _from_names(table.names)
    layout = layout or _from_descriptions(table.comments, table.values.shape[1])
    layout = layout or _from_title(table)
    if not layout:
        return _from_values(table.values)
    if (
        layout.ell is None
        and 0 not in layout.spectra.values()
        and counts_multipoles(table.values[:, 0])
        and not (table.names and counts_rows(table.names[0], table.values[:, 0]))
    ):
        layout.ell = 0
    return layout
