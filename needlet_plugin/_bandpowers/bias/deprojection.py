"""The power that fitting templates, or a monopole and a dipole, takes out of pseudo-spectra.

Either fit subtracts sum_i t_i (z_i . s) from the sky s, for known maps t_i and z_i. The mean
pseudo-spectrum then follows from the covariance of the sky with each z_i . s.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ..._core.field import NeedletField
from ..._core.observation import Observation
from ..._core.spectra import GivenSpectra, spectra_named
from ..._sphere.alm import all_spectra, filter_alm
from ..._sphere.coupling import spectrum_names
from ..._sphere.harmonics import masked_analysis, synthesis
from ..._sphere.weighting import DIPOLE_BASIS
from ..._support.types import Array
from ..coupling.field_pair import two_fields

#: From maps z of one field, to the covariance of the other field's pixels with the sum of z s.
#: The flag says that the one field is the second of the pair.
Carry: TypeAlias = Callable[[Array, bool], Array]


def _modes(seen: Observation, with_templates: bool) -> list[tuple[Array, Array]]:
    """The pairs (t_i, z_i)."""
    weights = seen.mask.values * seen.pixels.areas
    modes = []
    if seen.remove_dipole:
        low = synthesis(DIPOLE_BASIS[:, None], seen.mask.grid, seen.nthreads)
        normal = np.einsum("acp,bcp,p->ab", low, low, weights)
        duals = np.tensordot(np.linalg.pinv(normal, rcond=1e-10), low, 1) * weights
        modes = list(zip(low, duals, strict=True))
    if with_templates and seen.templates is not None:
        dipole, maps = modes.copy(), seen.templates.maps
        for template, row in zip(maps, seen.templates.inverse, strict=True):
            dual = np.tensordot(row, maps, 1) * weights * seen.mask.values
            modes.append((template, dual - sum((dual * t).sum() * z for t, z in dipole)))
    return modes


def projection_bias(
    first: Observation, second: Observation, carry: Carry, with_templates: bool
) -> Array:
    """The change in the mean pseudo-spectra, shape (n_cls, lmax+1)."""

    def alms(seen: Observation, maps: Array) -> Array:
        bare = dataclasses.replace(seen, templates=None, remove_dipole=False)
        return bare.observe(maps.copy()).alms()

    left = _modes(first, with_templates)
    right = left if second is first else _modes(second, with_templates)
    left_alms = [alms(first, t) for t, _ in left]
    right_alms = left_alms if second is first else [alms(second, t) for t, _ in right]
    bias = np.zeros((len(spectrum_names(first.polarisation, second.polarisation)), first.lmax + 1))
    for (_, z), alm in zip(left, left_alms, strict=True):
        bias -= all_spectra(alm, alms(second, carry(z, False)))
    for (_, z), alm in zip(right, right_alms, strict=True):
        sky = carry(z, True)
        shared = sum((own * sky).sum() * a for (_, own), a in zip(left, left_alms, strict=True))
        bias += all_spectra(shared - alms(first, sky), alm)
    return bias


def isotropic_carry(first: Observation, second: Observation, cl: Array) -> Carry:
    """For a sky with the cross-spectra `cl`, which have the beams in them."""
    matrix = cl.reshape(len(first.polarisation.modes), len(second.polarisation.modes), -1)

    def carry(z: Array, backward: bool) -> Array:
        source, target = (second, first) if backward else (first, second)
        lmax, threads = cl.shape[-1] - 1, first.nthreads
        n_iter = source.n_iter if lmax == source.lmax else 0
        alm = masked_analysis(
            z / source.pixels.areas, source.mask.grid, lmax, n_iter, threads, source.spin
        )
        rows = matrix if backward else matrix.swapaxes(0, 1)
        mixed = np.array([sum(map(filter_alm, alm, row)) for row in rows])
        return synthesis(mixed, target.mask.grid, threads, target.spin)

    return carry


def deprojection_bias(
    f1: NeedletField | Any, f2: NeedletField | Any, cl_guess: GivenSpectra
) -> Array:
    """The bias that deprojecting templates leaves in pseudo-spectra, as in NaMaster.

    A template's fit takes some of the true sky with it. Pass the result to
    `NeedletWorkspace.decouple_cell` as `cl_bias`.

    Parameters
    ----------
    f1, f2 : NeedletField or NmtField
        The two fields. They may be mask-only.
    cl_guess : array of shape (n_cls, lmax+1), or mapping
        A guess at the spectra as observed, with the beams in them. Leave out any noise that
        `noise_bias` accounts for, since that allows for the templates too.

    Returns
    -------
    array of shape (n_cls, lmax+1)

    References
    ----------
    Alonso, Sanchez and Slosar (2019), MNRAS 484, 4127.
    """
    first, second = two_fields(f1, f2)
    first.require_templates()
    second.require_templates()
    names = spectrum_names(first.polarisation, second.polarisation)
    guess = spectra_named(cl_guess, names, "cl_guess", first.lmax, min(first.reach, second.reach))
    if first.templates is None and second.templates is None:
        return np.zeros((len(names), first.lmax + 1))
    carry = isotropic_carry(first, second, guess)
    # What removing the dipole takes is part of the theory in `chi_square`.
    return projection_bias(first, second, carry, True) - projection_bias(
        first, second, carry, False
    )
