"""The chi-square of band powers, from any estimator."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from .._laws.distributions import chi_square_pvalue
from .._support.types import Array
from .result import BandPowers

MIN_ELL = 10  # below it, neither the analytic covariance nor a normal law holds


def _whitener(cov: Array) -> Array:
    """Rows that give independent unit variables. Repeated data, as EB and BE, count once."""
    if not (np.diag(cov) > 0).all():
        raise ValueError(
            "the covariance gives some band powers no variance: include the noise in its "
            "spectra, or choose others with `spectra`"
        )
    sigma = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(sigma, sigma))
    if values[0] < -1e-6:
        raise ValueError("the covariance is not positive definite: check its spectra and its order")
    keep = values > 1e-8
    return (vectors[:, keep] / np.sqrt(values[keep])).T / sigma


def _normal_deviate(chi2: float, dof: int) -> float:
    lower, upper = special.chdtr(dof, chi2), special.chdtrc(dof, chi2)
    if min(lower, upper) > 1e-300:
        return float(special.ndtri(lower) if lower < upper else -special.ndtri(upper))
    ratio = max(chi2 / dof, 1e-300)
    return float(np.sign(ratio - 1) * np.sqrt(dof * (ratio - 1 - np.log(ratio))))


def tested_band_powers(
    names: Sequence[str],
    ell_eff: Array,
    values: Array,
    cov: Array,
    used: Array,
    theory: Array | None,
    template: Array | None = None,
    n_skies: int | None = None,
    **validity: Any,
) -> BandPowers:
    """Test `values` against `theory`. `cov` is in NaMaster's order: by band, then by spectrum."""
    test: dict[str, Any] = {}
    if theory is not None and used.any():
        chosen = used.T.ravel()
        whiten = _whitener(cov[np.ix_(chosen, chosen)])
        residual = whiten @ (values - theory).T.ravel()[chosen]
        chi2, dof = float(residual @ residual), len(residual)
        pvalue = chi_square_pvalue(chi2, dof, n_skies)
        z = _normal_deviate(chi2, dof) if n_skies is None else -special.ndtri(max(pvalue, 1e-300))
        test = {"chi2": chi2, "dof": dof, "pvalue": pvalue, "z": float(z)}
        if template is not None:
            shape = whiten @ template.T.ravel()[chosen]
            if not shape.any():
                raise ValueError("the template is zero in every band that is tested")
            error = float(shape @ shape) ** -0.5
            z = float(shape @ residual) * error
            test |= {"amplitude": z * error, "amplitude_error": error, "amplitude_z": z}
    errors = np.sqrt(np.maximum(np.diag(cov), 0)).reshape(-1, len(names)).T
    return BandPowers(
        spectra=tuple(names),
        ell_eff=ell_eff,
        values=values,
        errors=errors,
        used=used,
        theory=theory,
        **test,
        **validity,
    )
