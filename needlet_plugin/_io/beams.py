"""Reading beam transfer functions."""

import re

import numpy as np

from .._support.types import Array, PathLike
from .._support.warn import warn
from .fits_access import column_index, reading
from .spectra import consecutive_rows
from .spectrum_columns import counts_multipoles, counts_rows
from .tables import read_table

_POLARISED = re.compile(
    r"((B|BL|BEAM|W|WL)_?)?(E|EE|E-?MODE|P|POL|POLARI[SZ]ATION|GRADIENT|EE_2_EE)(_?BEAM)?(_?L)?"
)
_SQUARED = re.compile(r"([TEB]{2})_2_\1|B_?(L|ELL)(\^|\*\*)?[2²]")


def read_beam(
    path: PathLike, *, column: str | int | None = None, spin: int = 0, hdu: str | int | None = None
) -> Array:
    """Read a beam transfer function b_l, from l = 0, from a text, FITS or .npy file.

    Parameters
    ----------
    path : path
        With or without a first column of multipoles.
    column : str or int, optional
        By name, or by number from 0. By default the first after the multipoles.
    spin : {0, 2}
        2 prefers a column that is named as the polarisation beam.
    hdu : str or int, optional
        Which of a FITS file's several tables. Planck's window functions, whose columns have names
        such as TT_2_TT and hold the square of b_l, need none.

    Returns
    -------
    array
        b_l from l = 0, as far as the file goes.
    """
    return describe_beam(path, column, spin, hdu)[0]


def _default_column(names: list[str], beams: Array, first: int, spin: int) -> tuple[int, str]:
    if spin:
        for k, name in enumerate(names[first:], first):
            if _POLARISED.fullmatch(re.sub(r"\s+", "_", name.strip().upper())):
                return k, "the polarisation beam"
        # healpy's gauss_beam(pol=True) has T, E, B and TE, of which E and B are equal.
        if names[first].isdecimal() and beams.shape[1] in (3, 4) and np.allclose(*beams.T[1:3]):
            return first + 1, "E, in healpy's order"
        if (beams[:3, 1:].max(axis=0) > 0.5).any():
            warn(
                "the file has several beams and none is named as polarisation's, so the first was "
                "taken: choose with column (--beam-column)"
            )
    return first, "the first" + ", since none is named as polarisation's" * bool(spin)


def _is_angle(name: str, column: Array) -> bool:
    named = re.match(r"(?i)(theta|θ|angle|radius|r$|r_|arcmin|arcsec|deg)", name)
    rises = (np.diff(column) > 0).all() and 0 <= column[0] < 0.01 * column[-1]
    return bool(named or (rises and (column % 1).any() and not counts_multipoles(column)))


def describe_beam(
    path: PathLike, column: str | int | None, spin: int, hdu: str | int | None = None
) -> tuple[Array, str]:
    with reading(path) as file:
        table = read_table(file, hdu, "hdu (--beam-hdu)", "EE_2_EE" if spin else "TT_2_TT")
        values, n_columns = table.values, table.values.shape[1]
        names = [name.split("[")[0] for name in table.names or map(str, range(n_columns))]
        if n_columns > 1 and _is_angle(names[0], values[:, 0]):
            raise ValueError(
                "its first column holds angles, so it is a radial profile and no b_l: transform "
                "it with healpy.beam2bl(response, theta, lmax), and save or pass that"
            )
        has_ell = n_columns > 1 and (values[:, 0].max() > 2 or counts_multipoles(values[:, 0]))
        if has_ell and not counts_rows(names[0], values[:, 0]):
            values = values[: consecutive_rows(values[:, 0])]
            if values[0, 0] != 0:
                raise ValueError(f"it starts at l = {values[0, 0]:g}: add the rows from l = 0")
        if column is not None:
            index, why = column_index(names, column, "column (--beam-column)"), "as given"
        else:
            index, why = _default_column(names, values[:, int(has_ell) :], int(has_ell), spin)
        beam = values[:, index].copy()
        if _SQUARED.fullmatch(names[index].upper()):
            beam, why = np.sqrt(np.maximum(beam, 0)), f"{why}; the root of {names[index]}"
        if not (0.5 < beam[:3].max() < 2 and np.abs(beam).max() < 10):
            raise ValueError(
                f"column {index} starts at {beam[0]:.3g} and reaches {beam.max():.3g}, but a "
                "transfer function b_l starts near 1: normalise it, or choose another column "
                "(--beam-column)"
            )
    return beam, f"b_l from column {index} ({why}); l = 0 to {len(beam) - 1}"
