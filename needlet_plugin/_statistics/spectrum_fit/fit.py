"""By how much is the model's amplitude wrong, or its tilt, or any other part of it?"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.field import NeedletField, observation_of
from ..._core.observation import Observation, tested_mode
from ..._core.spectra import GivenSpectra, by_multipole
from ..._model.filled import FilledView, bright_limit, pixel_model
from ..._sphere.alm import continued
from ..._support.limits import check_seed
from ..._support.types import Array, Progress, no_progress
from .quadratic import QuadraticFit
from .result import SpectrumFit, amplitude_and_tilt, reported_mixes, solved_fit
from .slips import find_slip, slip_notes

_MOST_TEMPLATES = 32


def _changes(
    templates: Mapping[str, ArrayLike] | None, seen: Observation, signal: Array, top: int
) -> Array:
    """The changes of the observed spectrum that are fitted, shape (n, len(signal))."""
    lmax = len(signal) - 1
    if templates is None:
        return amplitude_and_tilt(signal, top)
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
        seen.pixels.exact_lmax,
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
    elif fitter.has_heavy_tails(reported_mixes(fitter.cov, templates is None)).any():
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
