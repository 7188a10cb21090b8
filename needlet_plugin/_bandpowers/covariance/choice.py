"""Choosing between the quick covariance and the simulated one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._support.cache import Memory
from ..._support.types import Array
from ..coupling.field_pair import FieldPair
from .analytic import QuickCovariance
from .simulated import Simulated
from .skies import JointSky

_CHEAP_LMAX = 256  # up to here, simulations are worth running for bands that are not tested
_EVEN_NOISE = 0.03  # uneven noise may add this share to a band's variance, for the formula


@dataclass(frozen=True, eq=False)
class Errors:
    """A covariance of band powers, and how far it can be trusted."""

    cov: Array
    method: str  # "formula", "simulated" or "given"
    note: str
    rough: Array  # (n_cls, n_bands), or one value for all
    n_modes: Array  # of the same shape: how close to normal each band power is
    total: Array | None = None  # the pair's spectra with their noise, where they are known

    def sigma(self, n_cls: int) -> Array:
        return np.sqrt(np.maximum(np.diag(self.cov), 0)).reshape(-1, n_cls).T


def formula_errors(pair: FieldPair, quick: QuickCovariance) -> Errors:
    note = "The errors are from the narrow-kernel formula, gaussian_covariance."
    return Errors(quick.cov, "formula", note, quick.poor, pair.n_modes, quick.observed[1])


def simulated_errors(simulated: Simulated, part: slice, total: Array, accuracy: float) -> Errors:
    error, n_modes = (
        values[part].reshape(-1, len(total)).T for values in (simulated.error, simulated.n_modes)
    )
    note = f"The errors are from joint_covariance, with {simulated.n_skies} simulated skies."
    return Errors(
        simulated.cov[part, part], "simulated", note, error > 1.5 * accuracy, n_modes, total
    )


def formula_holds(
    pair: FieldPair, quick: QuickCovariance, tested: Array, sky: JointSky | None, *, for_all: bool
) -> bool:
    """Whether the formula serves the tested bands; with `for_all`, on a small map, every band."""
    needed = tested | (pair.sound & (for_all and pair.pixels.exact_lmax <= _CHEAP_LMAX))
    if (quick.poor & needed).any():
        return False
    if any(seen.templates for seen in pair.fields or ()):
        return False
    for seen, variance in zip(sky.fields, sky.variances, strict=True) if sky else ():
        if variance is not None and variance.ndim:
            white, squares = variance * seen.pixels.areas, seen.mask.values**2
            means = [seen.pixels.mean(white**n, squares**k) for n, k in ((1, 1), (1, 2), (2, 2))]
            if max(abs(means[1] / means[0] - 1), abs(means[2] / means[0] ** 2 - 1)) > _EVEN_NOISE:
                return False
    return True


#: What `joint_covariance` knew about the arrays that it returned.
SIMULATED = Memory()
