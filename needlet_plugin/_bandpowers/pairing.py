"""Two fields' masks and beams, and the linear map from their pseudo-spectra to band powers."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.bank import NeedletBank, power_weights, require_bank, window_tops
from .._core.field import observation_of
from .._core.observation import Observation
from .._core.spectra import GivenSpectra, spectra_named
from .._sphere.alm import mode_density
from .._sphere.coupling import Coupling, Polarisation, spectrum_names
from .._support.types import Array, frozen
from .decoupling import Decoupling, decoupling, padded
from .masks import CovarianceSpectra, deferred_spectra, mask_spectrum, require_overlap


def field_pair(f1: Any, f2: Any) -> tuple[Observation, Observation]:
    first = observation_of(f1)
    second = first if f2 is f1 else observation_of(f2)
    for name in ("nside", "lmax"):
        if (a := getattr(first, name)) != (b := getattr(second, name)):
            label = "NSIDE" if name == "nside" else name
            raise ValueError(f"the two fields differ in {label} ({a} and {b}): make them equal")
    return first, second


@dataclass(frozen=True, eq=False)
class Pairing:
    """All that a workspace is computed from, and what follows from it."""

    bank: NeedletBank
    nside: int
    polarisations: tuple[Polarisation, Polarisation]
    beam: Array  # the product of the two fields' beams, up to their lmax
    mask_spectrum: Array
    covariance_spectra: Callable[[], CovarianceSpectra] | CovarianceSpectra
    stored_solution: Decoupling | None = None

    @classmethod
    def of(cls, first: Observation, second: Observation, bank: Any) -> Pairing:
        bank, u, v = require_bank(bank, first.lmax), first.mask, second.mask
        require_overlap(u, v)
        polarisations = first.polarisation, second.polarisation
        beam = first.band_beam * second.band_beam
        return cls(
            bank, first.nside, polarisations, beam, mask_spectrum(u, v), deferred_spectra(u, v)
        )

    @property
    def lmax(self) -> int:
        return len(self.beam) - 1

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(spectrum_names(*self.polarisations))

    @functools.cached_property
    def coupling(self) -> Coupling:
        return Coupling(self.mask_spectrum, self.lmax, *self.polarisations)

    @functools.cached_property
    def weights(self) -> Array:
        """The weight of each multipole in each scale's power."""
        return padded(power_weights(self.bank), self.lmax)

    @functools.cached_property
    def rows(self) -> Array:
        return self.coupling.binned(self.weights)

    @functools.cached_property
    def solved(self) -> Decoupling:
        lowest = max(field.spin for field in self.polarisations)
        mean_weight = float(self.mask_spectrum @ mode_density(len(self.mask_spectrum) - 1))
        return self.stored_solution or decoupling(
            self.bank, self.rows, self.beam, lowest, mean_weight
        )

    @functools.cached_property
    def windows(self) -> Array:
        return frozen(np.tensordot(self.solved.matrix, self.rows, 2) * self.beam)

    @functools.cached_property
    def masks(self) -> CovarianceSpectra:
        spectra = self.covariance_spectra
        return spectra() if callable(spectra) else spectra

    def spectra(self, cl: GivenSpectra, what: str) -> Array:
        return spectra_named(cl, self.names, what, self.lmax)

    def decouple(self, pcl: Array) -> Array:
        return np.einsum("aibk,bk->ai", self.solved.matrix, pcl @ self.weights.T)

    def testable(self, lmin: float, lmax: float | None) -> Array:
        top = 2 * self.nside if lmax is None else lmax
        in_range = (self.bank.get_effective_ells() >= lmin) & (window_tops(self.bank) <= top)
        return in_range & self.solved.independent & (np.arange(len(in_range)) >= self.solved.n_weak)
