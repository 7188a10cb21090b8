"""From a sky's triples to their overall p-value, and to the amplitudes of shapes."""

from __future__ import annotations

import functools
import math
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._core.matching import same_templates
from .._core.observation import Observation
from .._laws.distributions import skewed_deviate
from .._simulation.engine import Measured
from .._sphere.threads import matrix_threads
from .._support.cache import Memory, digest
from .._support.matrices import correlation_of
from .._support.streams import Stream, generator
from .._support.types import Array, Progress, no_progress
from .._support.warn import warn
from .calibration import Null, measured, sky_counts, variance_factor
from .filters import Analysis
from .shapes import named_terms, own_terms

_RIDGE = 0.003  # of each triple's variance: no fit may rest on triples that all but cancel
_UNSURE = 0.06  # the relative error of a variance, beyond which further skies are drawn ...
_ROUGH = 0.08  # ... and beyond which, after them, the result says so


class Judge:
    """With `simulated`, the null law is that of a user's simulations, which were measured so."""

    def __init__(
        self,
        analysis: Analysis,
        null: Null,
        simulated: Measured | None = None,
        extra: Measured | None = None,
    ) -> None:
        self.analysis, self.null, self.simulated, self._extra = analysis, null, simulated, extra
        self._responses, self._key = Memory(), uuid.uuid4().hex

    def measure(self, seen: Observation) -> tuple[Array, Array]:
        """A field's triples, and its powers over their null means. The field keeps them."""
        alm = self.analysis.alm_of(seen)
        if self._key not in seen.cache:
            seen.cache[self._key] = np.concatenate(
                list(measured(self.analysis, self.null.products, alm).values())
            )
        triples, powers = np.split(seen.cache[self._key], [len(self.analysis.triples)])
        return triples - self._mean, powers / self._powers

    @functools.cached_property
    def _mean(self) -> Array:
        return np.zeros(1) if self.simulated is None else self.simulated["triples"].mean(axis=0)

    @functools.cached_property
    def _powers(self) -> Array:
        return self.null.powers if self.simulated is None else self.simulated["powers"].mean(axis=0)

    @functools.cached_property
    def errors(self) -> Array:
        if self.simulated is not None:
            return self.simulated["triples"].std(axis=0, ddof=1)
        theory, null = np.sqrt(np.diag(self.analysis.cov)), self.null
        return (
            theory
            * null.scatter
            * variance_factor(null.seen / (theory * null.scatter), null.control / theory)[0] ** 0.5
        )

    def covariance(self) -> Array:
        return correlation_of(self.analysis.cov) * np.outer(self.errors, self.errors)

    def extra_skies(self, progress: Progress) -> Measured:
        """Further skies of the model, for the overall test and for errors that are unsure."""
        if self._extra is None:
            analysis, rows = self.analysis, []
            indices = range(len(self.null.seen), sky_counts(analysis)[1])
            for done, index in enumerate(indices, 1):
                maps = analysis.model.draw_maps(
                    generator(analysis.seed, Stream.BISPECTRUM, index), analysis.field.nthreads
                )
                rows.append(
                    measured(
                        analysis, self.null.products, analysis.view.simulated(maps, analysis.top)[0]
                    )
                )
                progress("skies for the overall test", done, len(indices))
            self._extra = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        return self._extra

    def _log_chi2(self, triples: Array, powers: Array, errors: Array) -> Array:
        scaled = triples**2 / (errors**2 * powers[..., self.analysis.triples].prod(axis=-1))
        return np.log(scaled.mean(axis=-1))

    def _null_chi2(self, progress: Progress) -> Array:
        skies = self.simulated
        if skies is None:
            extra = self.extra_skies(progress)
            skies = {
                "triples": np.vstack([self.null.seen, extra["triples"]]),
                "powers": np.vstack([self.null.seen_powers, extra["powers"]]),
            }
            return self._log_chi2(skies["triples"], skies["powers"] / self._powers, self.errors)
        # Each simulation is judged by the mean and the scatter of the others, as a new sky is.
        count, offsets = len(skies["triples"]), skies["triples"] - self._mean
        variances = ((count - 1) * self.errors**2 - offsets**2 * count / (count - 1)) / (count - 2)
        return self._log_chi2(
            offsets * count / (count - 1), skies["powers"] / self._powers, np.sqrt(variances)
        )

    def overall(self, triples: Array, powers: Array, progress: Progress) -> tuple[float, int]:
        """The p-value of all the triples, and the number of skies behind its law."""
        if b"chi2" not in self._responses:
            self._responses.keep(b"chi2", self._null_chi2(progress))
        null = self._responses[b"chi2"]
        count = len(null)
        t = (self._log_chi2(triples, powers, self.errors) - null.mean()) / (
            null.std(ddof=1) * math.sqrt(1 + 1 / count)
        )
        skew = np.mean((null - null.mean()) ** 3) / null.var() ** 1.5 * count / (count + 100)
        return float(special.stdtr(count - 1, -skewed_deviate(t, skew))), count

    def response(self, name: str, own: Any) -> Array:
        """The triples' means for a shape of unit amplitude."""
        analysis = self.analysis
        terms = None if own is None else own_terms(name, own, analysis.top)
        if (key := name.encode() if terms is None else digest(*terms[0])) not in self._responses:
            terms = terms or named_terms(name, analysis.cl, analysis.tables)
            self._responses.keep(key, analysis.means(terms) * self.null.response)
        return self._responses[key]

    @functools.cached_property
    def _cholesky(self) -> Any:
        from scipy.linalg import cho_factor

        matrix = correlation_of(self.analysis.cov)
        matrix[np.diag_indices_from(matrix)] += _RIDGE
        return cho_factor(matrix.T, overwrite_a=True, check_finite=False)

    def solver(self, shapes: Mapping[str, Any]) -> Solver:
        responses = np.array([self.response(*item) for item in shapes.items()])
        if (key := digest(responses)) not in self._responses:
            with matrix_threads(self.analysis.field.nthreads):
                self._responses.keep(key, self._solve(responses, list(shapes)))
        return self._responses[key]

    def _solve(self, responses: Array, names: list[str]) -> Solver:
        from scipy.linalg import cho_solve

        analysis, null = self.analysis, self.null
        rms = np.sqrt(np.diag(analysis.cov)) * null.scatter
        weights = cho_solve(self._cholesky, (responses / rms).T, check_finite=False).T / rms
        fisher = weights @ responses.T
        if not np.diag(fisher).all() or np.linalg.eigvalsh(correlation_of(fisher))[0] < 1e-9:
            raise ValueError(
                f"of the shapes {', '.join(names)}, one is zero or a mix of the others: drop it"
            )
        scale = np.diag(fisher)[:, None] ** -0.5
        weights = scale * np.linalg.solve(correlation_of(fisher), scale * weights)
        scaled = weights * null.scatter
        pulls = scaled @ analysis.cov
        cov, parts = pulls @ scaled.T, pulls * scaled
        # A sky with more power in the few modes that matter scatters more, which makes the tails
        # those of Student's law.
        shares = np.array(
            [
                np.bincount(analysis.triples.ravel(), np.repeat(row, 3), len(analysis.j))
                for row in parts
            ]
        )
        shares = shares / np.diag(cov)[:, None]
        dof = 4 + 2 / np.einsum("sa,ab,sb->s", shares, analysis.power_cov, shares)
        if self.simulated is not None:
            count = len(self.simulated["triples"])
            cov = np.atleast_2d(np.cov(weights @ self.simulated["triples"].T)) * (1 + 1 / count)
            return Solver(weights, cov, dof, count - 1, np.zeros(len(cov)))
        sigma = np.sqrt(np.diag(cov))
        paired = null.seen @ weights.T / sigma, null.control @ scaled.T / sigma
        factor, doubt = variance_factor(*paired)
        if (doubt > _UNSURE).any():
            further = self.extra_skies(no_progress)["triples"] @ weights.T / sigma
            factor, doubt = variance_factor(*paired, further)
        return Solver(weights, cov * np.sqrt(np.outer(factor, factor)), dof, math.inf, doubt)

    def notes(self, seen: Observation, powers: Array) -> list[str]:
        notes = []
        if seen.lost_templates or not same_templates(self.analysis.field.templates, seen.templates):
            notes.append(
                "Warning: this field's deprojected templates are not those that the errors "
                "allow for."
            )
        spread = np.sqrt(np.diag(self.analysis.power_cov))
        if (off := np.abs(np.log(np.maximum(powers, 1e-300))) > 0.1 + 5 * spread).any():
            problem = (
                f"at j = {self.analysis.j[off].tolist()} the map has {np.median(powers[off]):.3g} "
                "times the model's power, so the errors do not hold: check the unit, the beam, the "
                "pixel window (--pixwin) and the noise"
            )
            warn(problem)
            notes.append(f"Warning: {problem}.")
        return notes


@dataclass(frozen=True, eq=False)
class Solver:
    """The linear estimates of some shapes' amplitudes."""

    weights: Array  # (n_shapes, n_triples)
    cov: Array
    tail_dof: Array  # of the Student law that each follows
    error_dof: float  # and of the estimate of its variance
    doubt: Array  # the relative error of that variance

    @property
    def is_rough(self) -> bool:
        return bool((self.doubt > _ROUGH).any() or (self.tail_dof < 8).any())

    def deviates(self, values: Array) -> Array:
        dof = 1 / (1 / self.tail_dof + 1 / self.error_dof)
        t = np.abs(values) / np.sqrt(np.diag(self.cov) * (1 - 2 / self.tail_dof))
        return -np.sign(values) * special.ndtri(np.maximum(special.stdtr(dof, -t), 1e-300))
