"""The one reading of a user's ``cl``, ``noise`` and ``noise_variance``."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._core.observation import Observation
from .._core.spectra import require_power, spectra_named
from .._sphere.alm import continued
from .._sphere.coupling import spectrum_names
from .._support.types import Array
from .noise import gaussian_noise
from .sky import SkyModel, model_of


def given_spectra(
    given: Any, first: Observation, second: Observation, what: str, needed: int
) -> Array:
    """A user's spectra of two fields in NaMaster's order, as far as they are given and used."""
    names = spectrum_names(first.polarisation, second.polarisation)
    if len(names) == 4 and isinstance(given, Sequence | np.ndarray) and np.ndim(given[:1]):
        rows = [given] if np.ndim(given[:1]) == 1 else given
        if len(rows) == 2 or (len(rows) == 1 and what == "noise"):
            given = {"EE": rows[0], "BB": rows[-1]}
    spectra = spectra_named(given, names, what, needed, min(first.reach, second.reach))
    if first is second:
        own = spectra[:: max(1, len(spectra) - 1)]
        own[:, :2] = np.maximum(own[:, :2], 0)
        require_power(own, what)
    return spectra


def beamed(cl: Array, first: Observation, second: Observation) -> Array:
    """Spectra times the two beams, as far as the spectra go."""
    return cl * first.whole_beam[: cl.shape[1]] * second.whole_beam[: cl.shape[1]]


def first_multipole(*spectra: Array) -> int:
    """Where the last of these starts. A table leaves out its lowest multipoles, and an array has
    zeros there."""
    return max((int(cl.any(axis=0).argmax()) for cl in spectra), default=0)


def read_noise(field: Observation, noise: Any, needed: int) -> Array | None:
    """A user's noise spectra, or None if they are zero."""
    if noise is None or not given_spectra(noise, field, field, "noise", 2).any():
        return None
    return given_spectra(noise, field, field, "noise", needed)


def sky_model(
    fields: Sequence[Observation],
    cl: Mapping[tuple[int, int], Any],
    noise: Mapping[int, Any],
    variance: Mapping[int, Any],
    needed: int,
) -> SkyModel:
    """The model for a user's arguments, by the fields' positions. Spectra must reach `needed`."""
    given = {
        (a, b): given_spectra(v, fields[a], fields[b], "cl", needed) for (a, b), v in cl.items()
    }
    extra = [read_noise(field, noise.get(k), needed) for k, field in enumerate(fields)]
    spectra = {
        (a, b): beamed(continued(v, min(fields[a].reach, fields[b].reach)), fields[a], fields[b])
        for (a, b), v in given.items()
    }
    noises = [gaussian_noise(f, extra[k], variance.get(k)) for k, f in enumerate(fields)]
    stated = [v for (a, b), v in given.items() if a == b] + [v for v in extra if v is not None]
    known = min([v.shape[1] for v in stated] + [len(field.beam) for field in fields]) - 1
    model = model_of(fields, spectra, noises)
    if not any(model.spectra(k, k)[:, 2:].any() for k in range(len(fields))):
        raise ValueError("the model has no power, so nothing gives the errors: add its noise")
    return dataclasses.replace(model, lmin=first_multipole(*stated), known=known)


def tested_model(field: Observation, cl: Any, noise: Any, variance: Any) -> SkyModel:
    """The model of one field, for a statistic of T, E or B alone. It may end early."""
    for what, given in (("cl", cl), ("noise", noise)):
        four_rows = (
            isinstance(given, Sequence | np.ndarray) and np.ndim(given[:1]) == 2 and len(given) == 4
        )
        if field.spin and four_rows and (np.any(given[1]) or np.any(given[2])):
            raise ValueError(
                f"{what} has four rows, read as EE, EB, BE, BB, and its EB is not zero, which the "
                "tests do not model: pass [EE, BB] (healpy's order is TT, EE, BB, TE)"
            )
    return sky_model([field], {(0, 0): cl}, {0: noise}, {0: variance}, 2)
