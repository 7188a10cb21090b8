"""By how much is the model's amplitude wrong, or its tilt, or any other part of it?"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._core.field import NeedletField, observation_of
from .._core.observation import Observation
from .._core.spectra import GivenSpectra, by_multipole
from .._drawing.axes import COLOURS, axes_or_new, legend_below
from .._inference.ensemble import Ensemble
from .._inference.laws import correlation_of, skewed_deviate, two_sided
from .._inference.quadratic import QuadraticFit
from .._inference.slips import find_slip, slip_notes
from .._sky.arguments import tested_mode
from .._sky.filled import FilledView, bright_limit, pixel_model
from .._sphere.alm import continued
from .._support.limits import check_seed
from .._support.result import Result, state_p
from .._support.types import Array, Progress, no_progress
from .fit import FitResult, power_statistic, scale_bands

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TEMPLATES = 32


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpectrumFit(Result):
    """The best-fitting changes to a model's spectrum.

    Attributes
    ----------
    names : tuple of str
        ("amplitude", "tilt"), or the names of the templates.
    values, errors : arrays
        The errors are the scatter among skies of the model itself.
    z, pvalues : arrays
        For each, the signed normal deviate and the two-sided p-value of no change.
    correlation : array of shape (n, n)
    pvalue : float
        Of no change in any of them.
    pivot : float or None
        The multipole about which the amplitude and the tilt are uncorrelated.
    ell_range : tuple of int
        The multipoles that were fitted.
    ell_eff, ratio, ratio_error : arrays
        The power over the model's in a few bands, which `plot` shows.
    slip : str or None
        A mistake in the input that would explain a misfit.
    mode : str
    notes : tuple of str
    """

    names: tuple[str, ...]
    values: Array
    errors: Array
    z: Array
    pvalues: Array
    correlation: Array
    pvalue: float
    pivot: float | None
    ell_range: tuple[int, int]
    ell_eff: Array
    ratio: Array
    ratio_error: Array
    mode: str
    notes: tuple[str, ...]
    slip: str | None = None
    pvalue_floor: float = 1e-3
    _fitted: Array

    def _plain(self, values: Array, index: int) -> float | None:
        return None if self.pivot is None else float(values[index])

    @property
    def amplitude(self) -> float | None:
        """The factor on the model's power at the pivot: 1 if it is right. None with templates."""
        return self._plain(self.values, 0)

    @property
    def amplitude_error(self) -> float | None:
        """The scatter of `amplitude`."""
        return self._plain(self.errors, 0)

    @property
    def tilt(self) -> float | None:
        """The power n in the factor (l / pivot)**n: 0 if the model is right."""
        return self._plain(self.values, 1)

    @property
    def tilt_error(self) -> float | None:
        """The scatter of `tilt`."""
        return self._plain(self.errors, 1)

    def _title(self) -> str:
        return f"Spectrum fit ({self.mode}), l = {self.ell_range[0]} to {self.ell_range[1]}"

    def _columns(self) -> dict[str, Any]:
        return {
            "name": self.names,
            "value": self.values,
            "error": self.errors,
            "z": self.z,
            "pvalue": self.pvalues,
        }

    def _meta(self) -> dict[str, Any]:
        values = {k: getattr(self, k) for k in ("mode", "pvalue", "pvalue_floor", "pivot", "slip")}
        return values | {"ell_range": list(self.ell_range), "notes": list(self.notes)}

    def _footer(self) -> list[str]:
        pivot = "" if self.pivot is None else f"; the pivot is l = {self.pivot:.0f}"
        return [f"Overall {state_p(self.pvalue, self.pvalue_floor)}{pivot}.", *self.notes]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the power over the model's, and the fit.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax = axes_or_new(ax)
        ax.axhline(1, color="0.4", linewidth=1, label="model")
        ax.errorbar(
            self.ell_eff,
            self.ratio,
            self.ratio_error,
            fmt="o",
            color=COLOURS[0],
            markersize=4,
            label="map",
        )
        ax.plot(self.ell_eff, self._fitted, "--", color=COLOURS[1], label="fit")
        title = f"Spectrum fit ({self.mode}): {state_p(self.pvalue, self.pvalue_floor)}"
        ax.set(xlabel=r"multipole $\ell$", ylabel="power / model", title=title)
        legend_below(ax)
        return ax


def _reported(cov: Array, pivoted: bool) -> Array:
    """The reported combinations of the estimates: an amplitude is moved to the pivot."""
    shift = np.eye(len(cov))
    if pivoted:
        shift[0, 1] = -cov[0, 1] / cov[1, 1]
    return shift


def solved_fit(
    changes: Array,
    cov: Array,
    skew_of: Callable[[Array], Array],
    names: Sequence[str] | None,
    reference: float,
    **rest: Any,
) -> SpectrumFit:
    """The result for fitted `changes`. Without `names` they are an amplitude and a tilt about the
    multipole `reference`. `skew_of` gives the skewness of any combinations of them."""
    shift = _reported(cov, names is None)
    pivot = reference * math.exp(shift[0, 1]) if names is None else None
    values, cov = shift @ changes, shift @ cov @ shift.T
    errors, correlation = np.sqrt(np.diag(cov)), correlation_of(cov)
    z = skewed_deviate(values / errors, skew_of(shift))
    if names is None:
        values[0] += 1
        if errors[0] < 0.05 and values[0] > 0.2:  # the fit is linear, and gave amplitude * tilt
            values[1] /= values[0]
        if abs(values[0] - 1) > 0.2 + 3 * errors[0]:
            rest["notes"] += (
                "The errors are the model's: for the map's own, scale cl by the amplitude "
                "and fit again.",
            )
    return SpectrumFit(
        names=tuple(names or ("amplitude", "tilt")),
        values=values,
        errors=errors,
        z=z,
        pvalues=two_sided(z),
        correlation=correlation,
        pvalue=float(special.chdtrc(len(z), z @ np.linalg.solve(correlation, z))),
        pivot=pivot,
        **rest,
    )


def _changes(
    templates: Mapping[str, ArrayLike] | None, seen: Observation, signal: Array, top: int
) -> Array:
    """The changes of the observed spectrum that are fitted, shape (n, len(signal))."""
    lmax = len(signal) - 1
    if templates is None:
        return signal * np.array(
            [np.ones(lmax + 1), np.log(np.maximum(np.arange(lmax + 1), 1) / top)]
        )
    if not isinstance(templates, Mapping) or not 0 < len(templates) <= _MOST_TEMPLATES:
        raise ValueError(
            f'templates must be {{"name": change of C_l}}, with 1 to {_MOST_TEMPLATES} entries'
        )
    rows = [by_multipole(cl, f"the template {name!r}", top, lmax) for name, cl in templates.items()]
    if any(row.ndim != 1 for row in rows):
        raise ValueError("each template is one array: the change in C_l of the mode that is fitted")
    changes = np.array([continued(row[None], lmax)[0] for row in rows])
    return changes * continued(seen.beam[None] ** 2, lmax) * (np.arange(lmax + 1) >= 2)


def fit_spectrum(
    field: NeedletField | Any,
    cl: GivenSpectra,
    *,
    noise: GivenSpectra | None = None,
    noise_variance: ArrayLike | None = None,
    templates: Mapping[str, ArrayLike] | None = None,
    mode: str | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> SpectrumFit:
    r"""Fit the amplitude and tilt of a model, or the amplitudes of other changes to it.

    .. math:: C_\ell \to A\,(\ell/\ell_0)^n\,C_\ell
        \quad\text{or}\quad C_\ell + \sum_i a_i T_{i\ell}

    The estimate is quadratic in the filled and whitened map, which under a mask is close to the
    best possible. A few simulated skies calibrate it. They are kept with the field's mask, so
    further maps from `NeedletField.with_maps` are quick.

    Parameters
    ----------
    field : NeedletField or NmtField
        Multipoles are used up to its lmax, or ``2 * nside`` if that is lower.
    cl : array or mapping
        The sky's C_l with no beam, best up to ``3 * nside - 1``.
    noise : array or mapping, optional
        An isotropic noise spectrum N_l, which is not fitted.
    noise_variance : array of shape (npix,), optional
        The variance of independent noise in each pixel.
    templates : mapping, optional
        ``{"name": change of C_l}``, with no beam. They take the place of amplitude and tilt.
    mode : {"E", "B"}
        Which to fit, for spin 2. The other is taken to follow the model.
    seed : int
    progress : callable, optional
        Called as ``progress(stage, done, total)``.

    Returns
    -------
    SpectrumFit
    """
    seen = observation_of(field)
    mode, view = tested_mode(seen, mode), FilledView(seen)
    if cl is None:
        raise ValueError("a fit needs a model: pass cl")
    if seen.maps is None:
        seen.unweighted_maps("fit_spectrum")  # raises the error that says so
    (model, known), component = pixel_model(seen, cl, noise, noise_variance), int(mode == "B")
    total = model.total()[component]
    if not model.isotropic[component].any() and not model.white:
        raise ValueError(
            f"the model has no power in {mode}, so nothing gives the errors: add its noise"
        )
    # The mask brings power down from above, so the end of a short model is left alone.
    top = min(
        seen.lmax,
        2 * seen.nside,
        bright_limit(total),
        known if seen.mask.is_uniform else known * 5 // 6,
    )
    changes = _changes(templates, seen, model.signal[component], top)
    key, run = view.key(model, changes, top, check_seed(seed)), (seed, progress or no_progress)
    fitter = seen.mask.keep(
        f"fit of {mode}", key, lambda: QuadraticFit(view, model, component, changes, top, *run)
    )
    pcl = fitter.pseudo_spectrum(seen)
    notes = []
    if fitter.n_modes < 60:
        notes.append(
            f"Warning: with about {fitter.n_modes:.0f} modes, the p-values are only indicative."
        )
    elif fitter.has_heavy_tails(_reported(fitter.cov, templates is None)).any():
        notes.append(
            "Warning: a few modes that leak through the mask give the fit heavy tails, so p-values "
            "below 0.05 are too small. Use a wider taper, or test the band powers."
        )
    if not fitter.converged:
        notes.append(
            "Warning: the mask disturbs so much that the calibration is rough, and the "
            "errors are too."
        )
    bands, ratio, error = fitter.bands(pcl)
    estimate = fitter.estimate(pcl)
    slip = find_slip(seen, model, component, bands, ratio, error)
    return solved_fit(
        estimate,
        fitter.cov,
        fitter.skewness,
        None if templates is None else [str(name) for name in templates],
        top,
        ell_range=(max(2, model.lmin), top),
        ell_eff=bands * total[: top + 1] @ np.arange(top + 1) / (bands @ total[: top + 1]),
        ratio=ratio,
        ratio_error=error,
        mode=mode,
        notes=(*notes, *slip_notes(slip)),
        slip=slip,
        _fitted=1 + bands @ (estimate @ changes)[: top + 1] / (bands @ total[: top + 1]),
    )


def fit_of_scales(ensemble: Ensemble, fit: FitResult) -> SpectrumFit:
    """Amplitude and tilt from a goodness of fit's ratios. It costs nothing, and follows any
    simulations that the estimator was calibrated on, but it has fewer modes than `fit_spectrum`."""
    state, top = ensemble.state, int(fit.ell_ranges[:, 1].max())
    bands, component = scale_bands(state), state.setting.component
    total, signal = (
        cl[component, : bands.shape[1]]
        for cl in (state.setting.model.total(), state.setting.model.signal)
    )
    response = (bands @ _changes(None, state.setting.field, signal, top).T) / (bands @ total)[
        :, None
    ]
    correlation = np.corrcoef(ensemble.scores(power_statistic(ensemble)), rowvar=False)
    precision = np.linalg.inv(correlation * np.outer(fit.error, fit.error))
    cov = np.linalg.inv(response.T @ precision @ response)
    solver = cov @ response.T @ precision
    changes = solver @ (fit.ratio - 1)

    def skewness(mix: Array) -> Array:
        terms = mix @ solver * fit.error
        return terms**3 @ (2 * fit.error) / (terms**2).sum(axis=1) ** 1.5

    return solved_fit(
        changes,
        cov,
        skewness,
        None,
        top,
        ell_range=(int(fit.ell_ranges.min()), top),
        ell_eff=bands * total @ np.arange(len(total)) / (bands @ total),
        ratio=fit.ratio,
        ratio_error=fit.error,
        mode=fit.mode,
        notes=("This fit is to the power of the tested scales.",),
        pvalue_floor=fit.pvalue_floor,
        _fitted=1 + response @ changes,
    )
