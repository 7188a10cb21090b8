"""A user's spectra of two fields."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.observation import Observation
from .._core.spectra import require_power, spectra_named
from .._sphere.coupling import spectrum_names
from .._support.types import Array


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


def read_noise(field: Observation, noise: Any, needed: int) -> Array | None:
    """A user's noise spectra, or None if they are zero."""
    if noise is None or not given_spectra(noise, field, field, "noise", 2).any():
        return None
    return given_spectra(noise, field, field, "noise", needed)
