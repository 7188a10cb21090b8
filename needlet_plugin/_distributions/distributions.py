"""Null distributions, as maps from a statistic to its normal deviate z."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._support.types import Array

_STEP = 0.25  # in z, between the quantiles that a distribution passes through


@dataclass(frozen=True)
class Tail:
    """The variable in which a distribution is taken to be normal, beyond its known quantiles.

    A sum of squares has a gamma tail, which the signed root of its log-likelihood ratio
    straightens. Any other statistic is taken as normal within `normal_to` standard deviations, and
    as log-normal far beyond, which errs towards larger p-values.
    """

    centre: float
    sigma: float
    normal_to: float | None  # None for a sum of squares

    def __call__(self, values: Array) -> Array:
        if self.normal_to is not None:
            return np.arcsinh((values - self.centre) / (self.sigma * self.normal_to))
        ratio = np.maximum(values / self.centre, 1e-300)
        return np.sign(ratio - 1) * np.sqrt(np.maximum(ratio - 1 - np.log(ratio), 0))


def normal_range(n_modes: float) -> float:
    """How far out a mean of H_4 is normal. Beyond about n_modes**(1/6) standard deviations, one
    large coefficient is a likelier cause of it than many small ones."""
    return max(2.0, n_modes ** (1 / 6))


class Distribution:
    """Passes through the quantiles of the deviates up to `reach`, and follows a tail beyond."""

    def __init__(self, quantile: Callable[[Array], Array], reach: float, tail: Tail) -> None:
        self._z = z = _STEP * np.arange(-int(reach / _STEP), int(reach / _STEP) + 1)
        self._tail, self._knots = tail, tail(quantile(z))
        span, middle = min(round(1 / _STEP), len(z) // 2), len(z) // 2

        def slope(first: int, last: int) -> float:
            return float((z[last] - z[first]) / max(self._knots[last] - self._knots[first], 1e-9))

        # A tail is never taken to fall faster than the body does.
        body = slope(middle - span, middle + span)
        self._slopes = min(slope(0, span), body), min(slope(-1 - span, -1), body)

    @classmethod
    def gamma(cls, mean: float, variance: float) -> Distribution:
        shape = mean**2 / variance
        return cls(
            lambda z: special.gammainccinv(shape, special.ndtr(-z)) * mean / shape,
            5,
            Tail(mean, variance**0.5, None),
        )

    @classmethod
    def from_cumulants(
        cls, mean: float, variance: float, skew: float, excess: float, n_modes: float
    ) -> Distribution:
        """The Cornish-Fisher expansion, for a distribution that is close to normal."""

        def quantile(z: Array) -> Array:
            second = excess * (z**3 - 3 * z) / 24 - skew**2 * (2 * z**3 - 5 * z) / 36
            return mean + math.sqrt(variance) * (z + skew * (z**2 - 1) / 6 + second)

        return cls(quantile, 3.5, Tail(mean, math.sqrt(variance), normal_range(n_modes)))

    def __call__(self, values: Array) -> Array:
        x = self._tail(values)
        below, above = np.minimum(x - self._knots[0], 0), np.maximum(x - self._knots[-1], 0)
        return (
            np.interp(x, self._knots, self._z) + self._slopes[0] * below + self._slopes[1] * above
        )


def ramp(evidence: Any, start: float) -> Any:
    """0 up to `start`, and 1 from 1 on: a threshold at which no result jumps."""
    return np.clip((evidence - start) / (1 - start), 0, 1)


def two_sided(z: Array) -> Array:
    return 2 * special.ndtr(-np.abs(z))


def upper_tail(z: Array) -> Array:
    return special.ndtr(-z)


def deviate_of(pvalues: Any) -> Array:
    """The inverse of `upper_tail`, kept finite."""
    return -special.ndtri(np.clip(pvalues, 1e-300, 1 - 1e-16))


def moments_error(chi2: float, n_skies: int) -> float:
    """The error of the root of a chi-square whose mean and covariance come from so many skies."""
    return math.sqrt((1 + chi2 / 2) / n_skies)


def skewed_deviate(z: Array, skew: Array) -> Array:
    """The normal deviate of a standardised gamma variable (Wilson and Hilferty)."""
    skew = np.where(np.abs(skew) < 1e-6, 1e-6, skew)
    # A gamma variable ends on one side, and a measured one does not. Beyond 4 sigma on that side
    # the deviate goes on at the rate of the variable itself.
    inside = np.sign(skew) * np.maximum(np.sign(skew) * z, -4)
    base = 1 + skew * inside / 2
    root = np.where(
        base > 0.01, np.cbrt(base), np.cbrt(0.01) + (base - 0.01) / (3 * 0.01 ** (2 / 3))
    )
    return 6 / skew * (root - 1) + skew / 6 + z - inside


def student_deviate(t: Array, dof: Array | float) -> Array:
    """The normal deviate that is as extreme as Student's `t`."""
    return -np.sign(t) * special.ndtri(np.maximum(special.stdtr(dof, -np.abs(t)), 1e-300))


def chi_square_pvalue(chi2: float, dof: float, n_skies: int | None) -> float:
    """If the covariance is that of `n_skies` simulations, by Hotelling's distribution."""
    if n_skies is None:
        return float(special.chdtrc(dof, chi2))
    if n_skies < dof + 10:
        raise ValueError(f"{n_skies} simulations are too few for {dof} numbers: use {dof + 10}")
    return float(special.fdtrc(dof, n_skies - dof, chi2 * (n_skies - dof) / (dof * (n_skies - 1))))
