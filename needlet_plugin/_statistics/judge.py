"""Turning one sky's moments into results."""

import functools
from typing import Any

import numpy as np

from .._core.plausibility import convention_problem
from .._inference.calibration import Calibration, modes_for_cumulants
from .._inference.laws import Law, correlation_of, two_sided, upper_tail
from .._inference.state import State
from .._sky.covariance import overlap
from .._sky.moments import POWERS, corrected, hermite_means, power
from .._sphere.alm import mode_density
from .._support.types import Array
from .._support.warn import warn
from .null import Marginals, NullModel
from .results import (
    FitResult,
    FunctionalTest,
    GaussianityResult,
    IsotropyResult,
    MomentTest,
    SupTest,
)

_MODEL_FLOOR = 1e-3  # how far the model's own null laws have been validated
_DISJOINT = 1e-3  # scales whose powers correlate less than this are independent steps


class FrozenReasons(dict[int, str]):
    """A dict that cannot be changed, and that pickles."""

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("results cannot be changed")

    __setitem__ = __delitem__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenReasons, (dict(self),)


class Judge:
    """The tests under one calibration. Each takes moments as `State.moments` measures them."""

    def __init__(self, state: State, calibration: Calibration) -> None:
        self._state, self.calibration = state, calibration
        self._null = NullModel(state.setting, state.scales, calibration)
        self._j = np.array([scale.j for scale in state.scales])
        self._whitened: dict[object, list[Marginals]] = {}  # by Hermite weights
        floor = 10 / len(calibration.draws)
        self._floor = floor if calibration.from_simulations else max(floor, _MODEL_FLOOR)

    @functools.cached_property
    def _steps(self) -> list[int]:
        """Independent scales, from the first even j: j = 2, 4, ... for the paper's windows."""
        scales, even = self._state.scales, np.flatnonzero(self._j % 2 == 0)
        steps: list[int] = []
        for i in range(even[0] if len(even) else 0, len(scales)):
            if all(overlap(scales[i], scales[k]) < _DISJOINT for k in steps):
                steps.append(i)
        return steps

    def _sup_test(self, z: Array) -> SupTest:
        return SupTest._of(self._j[self._steps], z[self._steps], self._floor)

    @functools.cached_property
    def _shared(self) -> dict[str, Any]:
        state, calibration = self._state, self.calibration
        bank, drawn = state.setting.bank, "simulations" if calibration.from_simulations else "draws"
        return {
            "mode": state.setting.mode,
            "j": self._j,
            "ell_ranges": bank.ell_ranges[np.isin(bank.j, self._j)],
            "kept_fraction": np.array([scale.kept_fraction for scale in state.scales]),
            "methods": tuple(drawn if is_drawn else "cumulants" for is_drawn in calibration.drawn),
            "n_draws": len(calibration.draws),
            "pvalue_floor": self._floor,
            "left_out": FrozenReasons(state.left_out),
        }

    @functools.cached_property
    def _standing_notes(self) -> tuple[str, ...]:
        uncertain = self._j[self.calibration.bias_error > 0.25].tolist()
        note = (
            f"At j = {uncertain} the mask's bias is uncertain by over 0.25 in z: "
            "lower max_discrepancy, or calibrate on full simulations."
        )
        return (*self._state.notes, *([note] if uncertain else []))

    @functools.cached_property
    def _power_as_dl(self) -> Array:
        setting = self._state.setting
        spectrum = setting.model.total(signal_is_dl=True)[setting.component]
        weighted = spectrum * mode_density(len(spectrum) - 1)
        return np.array([s.window**2 @ weighted[: s.top + 1] for s in self._state.scales])

    def _notes(self, moments: Array, *, of_shape: bool) -> tuple[str, ...]:
        """The standing notes, and any about how far this map is from the model."""
        ratio, notes = power(moments), self._standing_notes
        if problem := convention_problem(ratio, np.ones(len(ratio)), self._power_as_dl):
            warn(problem)
            return (*notes, f"Warning: {problem}.")
        # The other tests ignore the model's amplitude, but their laws use its shape.
        scatter = 4 * np.sqrt(2 / self.calibration.cov.n_modes)
        spread = (np.log(ratio) - scatter).max() - (np.log(ratio) + scatter).min()
        if of_shape and spread > np.log(2):
            notes += (
                "The model's shape is far from the map's spectrum, and these null laws rest on "
                "it: add the missing noise or beam, or use cl=None.",
            )
        return notes

    def _moment_test(self, moments: Array, order: int, name: str, notes: Any) -> dict[str, Any]:
        marginals = self._null.marginals(order)
        value, z = marginals(moments)
        return {
            **self._shared,
            "name": name,
            "value": value,
            "error": marginals.error,
            "z": z,
            "pvalues": two_sided(z),
            "pvalue": self._null.overall(order).pvalue(z),
            "sup_test": self._sup_test(z),
            "notes": notes,
        }

    def goodness_of_fit(self, measured: Array) -> FitResult:
        moments = corrected(measured, self.calibration.bias)
        notes = self._notes(moments, of_shape=False)
        return FitResult(**self._moment_test(moments, 2, "ratio", notes))

    def gaussianity(self, measured: Array) -> GaussianityResult:
        moments = corrected(measured, self.calibration.bias)
        notes = self._notes(moments, of_shape=True)
        skewness = MomentTest(**self._moment_test(moments, 3, "skewness", notes))
        kurtosis = MomentTest(**self._moment_test(moments, 4, "kurtosis", notes))
        pvalue = self._null.overall(3, 4).pvalue(np.r_[skewness.z, kurtosis.z])
        return GaussianityResult(
            **self._shared, skewness=skewness, kurtosis=kurtosis, pvalue=pvalue, notes=notes
        )

    def isotropy(self, measured: Array) -> IsotropyResult:
        moments, dipoles = corrected(measured, self.calibration.bias), self._null.dipoles
        z, vectors = dipoles.marginals(moments)[1], dipoles.vectors(moments)
        pvalue, common, common_pvalue = dipoles.combine(moments)
        amplitude = np.linalg.norm(vectors, axis=1)
        return IsotropyResult(
            **self._shared,
            amplitude=amplitude,
            direction=vectors / amplitude[:, None],
            z=z,
            pvalues=upper_tail(z),
            pvalue=pvalue,
            common_amplitude=float(np.linalg.norm(common)),
            common_direction=common / np.linalg.norm(common),
            common_pvalue=common_pvalue,
            sup_test=self._sup_test(z),
            notes=self._notes(moments, of_shape=True),
        )

    def _whitened_laws(self, weights: Array) -> list[Marginals]:
        cov, laws = self.calibration.cov, []
        padded = np.pad(weights, [(0, 0), (0, self.calibration.order - weights.shape[1])])
        # The sum of H_1 vanishes on the full sky. Under a mask it is all edge effect.
        padded[:, 0] = 0
        omegas = np.einsum("uq,qii,vq->iuv", padded, cov.hermite, padded)
        if not padded.any(axis=1).all() or (
            min(np.linalg.eigvalsh(correlation_of(omega))[0] for omega in omegas) < 1e-8
        ):
            raise ValueError(
                "Omega_j is singular for these weights: the rows must be independent "
                "polynomials, not counting H_1, whose mean vanishes"
            )
        # The triangular root of Omega keeps the first component a test of the first statistic.
        mixes = np.linalg.solve(np.linalg.cholesky(omegas), padded[None])

        def normal(i: int) -> tuple[Law, float]:
            return Law.from_cumulants(0, 1, 0, 0, cov.n_modes[i]), 1.0

        for mix in mixes.swapaxes(0, 1):
            laws.append(Marginals(self.calibration, functools.partial(_mixed, mix), normal))
        return laws

    def functional_test(self, measured: Array, weights: Array) -> FunctionalTest:
        calibration = self.calibration
        moments = corrected(measured, calibration.bias)
        if (key := (weights.shape, weights.tobytes())) not in self._whitened:
            self._whitened[key] = self._whitened_laws(weights)
        whitened, z = np.transpose([law(moments) for law in self._whitened[key]], (1, 2, 0))
        tests = tuple(self._sup_test(column) for column in z.T)
        notes = self._notes(moments, of_shape=False)
        doubtful = ~calibration.drawn & (
            calibration.cov.n_modes < modes_for_cumulants(calibration.order) / 2
        )
        if doubtful.any():
            notes += (
                f"At j = {self._j[doubtful].tolist()} there are too few modes for the normal law "
                "at this Hermite order, so the p-values are only indicative.",
            )
        pvalue = min(1.0, len(tests) * min(test.pvalue for test in tests))
        return FunctionalTest(
            **self._shared, whitened=whitened, z=z, sup_tests=tests, pvalue=pvalue, notes=notes
        )


def _mixed(mix: Array, moments: Array, i: int) -> Array:
    return hermite_means(moments[POWERS]) @ mix[i]
