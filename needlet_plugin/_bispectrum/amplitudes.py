"""From a sky's triples to the amplitudes of shapes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._distributions.distributions import student_deviate
from .._distributions.null_sample import NullSample
from .._simulation.engine import Engine
from .._sphere.threads import matrix_threads
from .._support.matrices import correlation_of
from .._support.types import Array
from .calibration import variance_factor
from .null_distribution import NullDistribution
from .shapes import Terms, is_primordial, named_terms, own_terms

_RIDGE = 0.003  # of each triple's variance: no fit may rest on triples that all but cancel
_UNSURE = 0.06  # the relative error of a variance, beyond which further skies are drawn


@dataclass(frozen=True, eq=False)
class Solver:
    """The linear estimates of some shapes' amplitudes."""

    weights: Array  # (n_shapes, n_triples)
    cov: Array
    tail_dof: Array  # of the Student distribution that each follows
    error_dof: Array | float  # and of the estimate of its variance

    def widened(self, added: Array) -> "Solver":
        """With this much more variance for each amplitude, and the same correlations."""
        factors = np.sqrt(1 + added / np.diag(self.cov))
        return replace(self, cov=self.cov * np.outer(factors, factors))

    def deviates(self, values: Array) -> Array:
        dof = 1 / (1 / self.tail_dof + 1 / self.error_dof)
        return student_deviate(values / np.sqrt(np.diag(self.cov) * (1 - 2 / self.tail_dof)), dof)


def _response(distribution: NullDistribution, terms: Terms | str) -> Array:
    analysis, unit = distribution.analysis, 1.0
    if isinstance(name := terms, str):
        terms = named_terms(name, analysis.cl, analysis.tables)
        if is_primordial(name) or name == "lensing":
            unit = analysis.microkelvin ** (3 if is_primordial(name) else 1)
    assert not isinstance(terms, str)
    return analysis.means(terms) * distribution.null.response * unit


def response(distribution: NullDistribution, name: str, own: Any) -> Array:
    """The triples' means for a shape of unit amplitude."""
    return distribution.cache(
        _response,
        distribution,
        name if own is None else own_terms(name, own, distribution.analysis.top),
    )


def _cholesky(distribution: NullDistribution) -> Any:
    from scipy.linalg import cho_factor

    matrix = correlation_of(distribution.analysis.cov)
    matrix[np.diag_indices_from(matrix)] += _RIDGE
    return cho_factor(matrix.T, overwrite_a=True, check_finite=False)


def solver_for(distribution: NullDistribution, shapes: Mapping[str, Any], engine: Engine) -> Solver:
    responses = np.array([response(distribution, *item) for item in shapes.items()])
    with matrix_threads(engine.nthreads):
        return distribution.cache(_solve, distribution, responses, list(shapes), engine)


def _solve(
    distribution: NullDistribution, responses: Array, names: list[str], engine: Engine
) -> Solver:
    from scipy.linalg import cho_solve

    analysis, null = distribution.analysis, distribution.null
    rms = np.sqrt(np.diag(analysis.cov)) * null.scatter
    weights = (
        cho_solve(
            distribution.cache(_cholesky, distribution), (responses / rms).T, check_finite=False
        ).T
        / rms
    )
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
    # those of Student's distribution.
    shares = np.array(
        [np.bincount(analysis.triples.ravel(), np.repeat(row, 3), len(analysis.j)) for row in parts]
    )
    shares = shares / np.diag(cov)[:, None]
    dof = 4 + 2 / np.einsum("sa,ab,sb->s", shares, analysis.power_cov, shares)
    if distribution.simulated is not None:
        sample = NullSample(distribution.simulated["triples"].values @ weights.T)
        return Solver(weights, sample.covariance(), dof, len(sample) - 1)
    sigma = np.sqrt(np.diag(cov))
    paired = null.seen @ weights.T / sigma, null.control @ scaled.T / sigma
    factor, uncertainty = variance_factor(*paired)
    if (uncertainty > _UNSURE).any():
        further = distribution.extra_skies(engine)["triples"].values @ weights.T / sigma
        factor, uncertainty = variance_factor(*paired, further)
    error_dof = 2 / np.maximum(uncertainty, 1e-6) ** 2
    return Solver(weights, cov * np.sqrt(np.outer(factor, factor)), dof, error_dof)
