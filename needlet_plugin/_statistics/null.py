"""From a calibration to z by scale and overall p-values."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import block_diag

from .._inference.calibration import Calibration
from .._inference.laws import (
    GammaTail,
    HeavyTail,
    Law,
    QuadraticTest,
    complete_ensemble,
    correlation_of,
    held_out_scores,
    matrix_power,
    precision_of,
)
from .._sky import moments as stats
from .._sky.scales import Scale
from .._sky.setting import Setting
from .._support.streams import Stream
from .._support.types import Array

# The excess kurtosis of the skewness and kurtosis statistics, over the squared skewness of the
# latter, as full-sky draws show it.
_SKEWNESS_EXCESS, _KURTOSIS_EXCESS = 0.1, 2.5


class Marginals:
    """One statistic's null law at every scale: from draws where there are any."""

    def __init__(
        self,
        calibration: Calibration,
        statistic: Callable[[Array, int], Array],
        analytic: Callable[[int], tuple[Law, float]],
        *,
        positive: bool = False,
    ) -> None:
        self._statistic, self._laws = statistic, []
        self.error = np.zeros(len(calibration.drawn))
        self.scores = np.zeros(calibration.draws.shape[:2])  # the z of each draw
        columns = iter(range(calibration.draws.shape[1]))
        for i, n_modes in enumerate(calibration.cov.n_modes):
            if calibration.drawn[i]:
                column = next(columns)
                draws = statistic(calibration.draws[:, column], i)
                self.error[i] = draws.std(ddof=1)
                heavy = HeavyTail.of(float(np.median(draws)), self.error[i], n_modes)
                tail = GammaTail.of(draws) if positive else heavy
                law = Law.from_draws(draws, tail)
                self.scores[:, column] = held_out_scores(draws, tail)
            else:
                law, self.error[i] = analytic(i)
            self._laws.append(law)

    def __call__(self, moments: Array) -> tuple[Array, Array]:
        """The statistic and its z, by scale, for one sky's corrected moments."""
        values = np.array([self._statistic(row, i) for i, row in enumerate(moments)])
        return values, np.array([law(v) for law, v in zip(self._laws, values, strict=True)])


class NullModel:
    """The laws of power, skewness, kurtosis and the dipole, each made when first needed."""

    def __init__(self, setting: Setting, scales: Sequence[Scale], calibration: Calibration) -> None:
        self._setting, self._scales, self._calibration = setting, scales, calibration
        self._cov = calibration.cov
        self._variance = np.einsum("qii->qi", self._cov.hermite)
        self._overall: dict[tuple[int, ...], QuadraticTest] = {}
        self._marginals: dict[int, Marginals] = {}

    def _analytic(self, order: int, i: int) -> tuple[Law, float]:
        v, variance = self._variance[1, i], self._variance[order - 1, i]
        if order == 2:
            return Law.gamma(1, v), v**0.5
        # Scaling by the measured variance lowers the scatter, and shifts the kurtosis, at order v.
        skew, n_modes = self._cov.kurtosis_skew[i], self._cov.n_modes[i]
        if order == 3:
            cumulants = 0.0, variance * (1 - 3 * v), 0.0, _SKEWNESS_EXCESS * skew**2
        else:
            variance = (variance - 18 * v**2) * (1 - 6 * v)
            cumulants = -3 * v, variance, skew, _KURTOSIS_EXCESS * skew**2
        return Law.from_cumulants(*cumulants, n_modes), cumulants[1] ** 0.5

    def marginals(self, order: int) -> Marginals:
        """Of the power (order 2), the skewness (3) or the kurtosis (4)."""
        if order not in self._marginals:
            statistic = {2: stats.power, 3: stats.skewness, 4: stats.kurtosis}[order]
            self._marginals[order] = Marginals(
                self._calibration,
                functools.partial(_of_moments, statistic),
                functools.partial(self._analytic, order),
                positive=order == 2,
            )
        return self._marginals[order]

    def overall(self, *orders: int) -> QuadraticTest:
        """The test of the z of these statistics at all scales, one statistic after another."""
        if orders not in self._overall:
            correlations = [correlation_of(self._cov.hermite[q - 1]) for q in orders]
            ensembles = [
                complete_ensemble(
                    self.marginals(q).scores,
                    self._calibration.drawn,
                    correlation,
                    self._setting.rng(Stream.ENSEMBLE, q),
                )
                for q, correlation in zip(orders, correlations, strict=True)
            ]
            form = precision_of(block_diag(*correlations))
            self._overall[orders] = QuadraticTest(form, np.hstack(ensembles))
        return self._overall[orders]

    @functools.cached_property
    def dipoles(self) -> "DipoleModel":
        return DipoleModel(self._scales, self._calibration, self._setting.rng(Stream.ENSEMBLE, 0))


def _of_moments(statistic: Callable[[Array], Array], moments: Array, scale: int) -> Array:
    return statistic(moments)


class DipoleModel:
    """The dipole of each scale's local power: its size, its law, and tests across scales."""

    def __init__(
        self, scales: Sequence[Scale], calibration: Calibration, rng: np.random.Generator
    ) -> None:
        n, drawn, cov = len(scales), calibration.drawn, calibration.cov.dipole
        self._whiten = np.array([matrix_power(cov[i, :, i], -0.5, 1e-300) for i in range(n)])
        whitener = block_diag(*self._whiten)
        correlation = whitener @ cov.reshape(3 * n, 3 * n) @ whitener

        # A dipole relative to the measured power scatters less than the formula says.
        scores = np.einsum("iab,nib->nia", self._whiten[drawn], calibration.draws[stats.DIPOLE])
        rms = np.sqrt((scores**2).mean(axis=(0, 2)))
        self._whiten[drawn] /= rms[:, None, None]
        scores = (scores / rms[:, None]).reshape(len(scores), -1)
        ensemble = complete_ensemble(scores, np.repeat(drawn, 3), correlation, rng)

        self.marginals = Marginals(calibration, self._size, _chi_square_3, positive=True)
        precision = precision_of(correlation)
        self._overall = QuadraticTest(precision, ensemble)

        # A power that goes as 1 + a.n gives the dipole moment (covariance of n) a.
        self._spread = np.array([scale.geometry[1] for scale in scales])
        response = (self._whiten @ self._spread).reshape(3 * n, 3)
        self._fit = np.linalg.solve(response.T @ precision @ response, response.T @ precision)
        self._common = QuadraticTest(precision @ response @ self._fit, ensemble)

    def _size(self, moments: Array, i: int) -> Array:
        return ((moments[stats.DIPOLE] @ self._whiten[i]) ** 2).sum(axis=-1)

    def vectors(self, moments: Array) -> Array:
        """The dipole a of each scale, shape (n_scales, 3)."""
        return np.linalg.solve(self._spread, moments[stats.DIPOLE][..., None])[..., 0]

    def combine(self, moments: Array) -> tuple[float, Array, float]:
        """The overall p-value; then the one dipole that fits all scales, and its p-value."""
        x = np.einsum("iab,ib->ia", self._whiten, moments[stats.DIPOLE]).ravel()
        return self._overall.pvalue(x), self._fit @ x, self._common.pvalue(x)


def _chi_square_3(scale: int) -> tuple[Law, float]:
    return Law.gamma(3, 6), 6**0.5
