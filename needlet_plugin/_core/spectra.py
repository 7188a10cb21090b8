"""The one place where users' spectra and beams are checked and cut to length."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._sphere.alm import is_round_off
from .._sphere.arrays import real_array
from .._support.types import Array
from .._support.units import quantity_factor
from .._support.warn import warn

#: Spectra as users give them: rows in a stated order, or a mapping by name.
GivenSpectra: TypeAlias = ArrayLike | Mapping[str, ArrayLike]


def by_multipole(values: Any, what: str, lmax: int, keep: int | None = None) -> Array:
    """A finite copy that covers l = 0...lmax on its last axis, cut after `keep` (or `lmax`)."""
    if isinstance(values, list | tuple) and len(values) and np.ndim(values[0]) == 1:
        rows = [by_multipole(row, what, lmax, keep) for row in values]
        return np.array([row[: min(map(len, rows))] for row in rows])
    array = real_array(values, what)
    if array.ndim == 0:
        raise ValueError(f"{what} must be an array over multipoles from l = 0, not one number")
    if array.shape[-1] <= lmax:
        raise ValueError(
            f"{what} ends at l = {array.shape[-1] - 1}, but l = {lmax} is needed: "
            "extend it, or lower lmax"
        )
    used = np.s_[..., : (lmax if keep is None else keep) + 1]
    array = np.array(array[used], np.float64)
    if isinstance(hidden := getattr(values, "mask", False), np.ndarray):
        array[hidden[used]] = np.nan
    if not np.isfinite(array).all():
        ell = np.nonzero(~np.isfinite(array))[-1].min()
        raise ValueError(f"{what} is NaN, infinite or masked at l = {ell}: give it a value there")
    return array * quantity_factor(values, 2, what)


def spectra_named(
    cl: Any, names: Sequence[str], what: str, lmax: int, keep: int | None = None
) -> Array:
    """Spectra of shape (len(names), n), from an array in that order or a mapping by name.

    A mapping may leave out TB and EB, which are then zero.
    """
    if isinstance(cl, Mapping):
        cl = {str(name).upper().replace("0", "T"): values for name, values in cl.items()}
        found = {name: cl.get(name, cl.get(name[::-1])) for name in names}
        lacking = [n for n, v in found.items() if v is None and n.count("B") != 1]
        if lacking:
            raise ValueError(
                f"{what} has {', '.join(cl)} but no {' or '.join(lacking)}: supply it "
                "(as zeros, if that is the model)"
            )
        length = max(len(v) for v in found.values() if v is not None)
        cl = [np.zeros(length) if v is None else v for v in found.values()]
    array = np.atleast_2d(by_multipole(cl, what, lmax, keep))
    if array.shape[:-1] != (len(names),):
        raise ValueError(
            f"{what} has shape {array.shape}, but these fields need {len(names)} "
            f"row{'s' * (len(names) > 1)} of C_l: {', '.join(names)}"
        )
    if what in ("cl", "cl_11"):
        _warn_of_layout(array, names, what)
    return array


def _warn_of_layout(cl: Array, names: Sequence[str], what: str) -> None:
    if len(names) == 4 and cl.shape[1] > 10:
        tt, ee, bb, te = cl[:, 2:]
        if (
            (ee > 0).all()
            and (bb >= 0).all()
            and (bb < ee).all()
            and ee.sum() < 0.1 * tt.sum()
            and te.any()
            and (te**2 <= 1.01 * tt * ee).all()
        ):
            warn(
                f"{what} is read in NaMaster's order EE, EB, BE, BB, but looks like healpy's TT, "
                'EE, BB, TE: pass it by name, as {"EE": ..., "BB": ...}'
            )
    if len(first := cl[0, :5]) == 5 and (first > 0).all():
        dl = first * np.arange(2, 7) * np.arange(3, 8)  # if it did start at l = 2
        like_tt = 1.02 < dl.max() / dl.min() < 1.25 and dl[0] == dl.max()
        like_ee = names[0] == "EE" and 1.2 < first[0] / first[1] < 1.9 < first[3] / first[4] < 4
        if like_tt or like_ee:
            warn(
                f"{what} is read from l = 0, but looks like a CMB spectrum that starts at l = 2: "
                "put two zeros before it, as in numpy.r_[0, 0, cl]"
            )


def require_power(cl: Array, what: str) -> None:
    """Refuse an auto-spectrum with a negative value, but for round-off, which is set to zero."""
    for row in cl:
        row[is_round_off(row)] = 0
    if (cl < 0).any():
        raise ValueError(
            f"{what} is negative at l = {np.nonzero(cl < 0)[-1].min()}, which an auto-spectrum "
            "cannot be: pass a model, not a measurement or a cross-spectrum"
        )


def plain_beam(beam: Any, lmax: int, keep: int) -> Array:
    """A beam transfer function up to at least `lmax` and at most `keep`; None is no beam."""
    if beam is None:
        return np.ones(keep + 1)
    if np.ndim(beam) != 1:
        raise ValueError(
            f"beam must be a 1-D array b_l from l = 0, not of shape {np.shape(beam)}: "
            "for a Gaussian pass healpy.gauss_beam(fwhm, lmax)"
        )
    values = by_multipole(beam, "the beam", lmax, keep)
    if not values.any():
        raise ValueError("the beam is zero at every multipole: pass its transfer function b_l")
    return values
