"""Is the sky brighter on one side: T (1 + A n.p), with an amplitude A and a direction p?"""

import functools
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.field import NeedletField, observation_of
from ..._core.observation import Observation, tested_mode
from ..._core.spectra import GivenSpectra
from ..._core.unstated import require_window
from ..._distributions.distributions import moments_error
from ..._distributions.null_sample import NullSample
from ..._drawing.sky import footprint_of
from ..._model.arguments import tested_model
from ..._model.galaxy import explained
from ..._model.noise_errors import noise_model_fails, unknown_noise
from ..._model.sky import SkyModel
from ..._simulation.campaign import Campaign
from ..._simulation.engine import Engine
from ..._sphere.directions import lonlat_of
from ..._support.caveats import Caveat
from ..._support.limits import whole_number
from ..._support.result import VALIDATED_FLOOR
from ..._support.types import Default, Progress
from .dipoles import Modulation
from .result import ModulationFit

_MOST_LIMITS = 64
_USUAL_LMAX = Default(64)


class ModulationFitter:
    """The fit for one field's mask and multipoles."""

    def __init__(
        self,
        seen: Observation,
        model: SkyModel,
        mode: str,
        engine: Engine,
        lmin: int = 2,
        lmax: int | Sequence[int] = _USUAL_LMAX,
    ) -> None:
        self.model, self._mode, self._engine = (model := model.in_pixels()), mode, engine
        most, component = (
            min(seen.lmax, seen.pixels.exact_lmax, seen.end, model.known),
            int(mode == "B"),
        )
        lmax = min(lmax, most) if isinstance(lmax, Default) else lmax
        lmin = max(whole_number(lmin, "lmin", 2, most - 1), model.lmin)
        tops = sorted(
            {whole_number(top, "lmax", lmin + 1, most) for top in np.ravel(lmax).tolist()}
        )
        whole_number(len(tops), "the number of values of lmax", 1, _MOST_LIMITS)
        signal, total = (cl[component, : tops[-1] + 1] for cl in (model.signal, model.total()))
        if not (signal[lmin : tops[0] + 1] > 0).any() or not (total[lmin:] > 0).all():
            raise ValueError(
                "the model has no power at some of these multipoles: choose others, or add its "
                "noise"
            )
        require_window(seen, tops[-1], model.sky_share(component, tops[-1]))
        self.ells = [lmin, *tops]
        self._modulation = seen.mask.cache(Modulation, model, component, lmin, tops, engine)
        window = (np.arange(tops[-1] + 1) >= lmin) * np.sqrt(signal) / np.maximum(total, 1e-300)
        fails = noise_model_fails(model, component, window[None], tails=True)[0]
        self._noise_is_unknown = fails and not model.uses_splits
        self.measure = self._modulation.measure

    def result(self, seen: Observation, samples: Mapping[str, NullSample] | None) -> ModulationFit:
        """The `samples` are of what `measure` gives on a user's simulations."""
        modulation, (lmin, *tops) = self._modulation, self.ells
        sample = samples["dipoles"] if samples else modulation.null_sample(seen, self._engine)
        text = f"The mean, error and p-value are from {len(sample)} "
        caveats = [
            Caveat("method", text + ("simulations." if samples else "skies of the model.")),
            *sample.caveats,
        ]
        if self._noise_is_unknown and not samples:
            caveats.append(unknown_noise())

        dipoles = np.r_[[self.measure(seen)["dipoles"]], sample.values] - sample.mean()
        vectors = np.linalg.solve(modulation.response, dipoles[..., None])[..., 0]
        vector, sample = vectors[0], NullSample(vectors[1:])
        chi2, null_chi2, pvalues = sample.hotelling(vector)
        best, pvalue = int(pvalues.argmin()), float(pvalues.min())
        if len(tops) > 1:
            scanned = null_chi2.of_squares(functools.partial(np.max, axis=-1)).pvalue(chi2)
            pvalue = float(np.clip(scanned, pvalue, len(tops) * pvalue))
        amplitudes = np.linalg.norm(vector, axis=1)
        chance = np.linalg.norm(sample.values, axis=2).mean(axis=0)
        errors = np.sqrt(np.einsum("laa->l", sample.covariance()) / 3)
        lon, lat = lonlat_of(vector[best] / amplitudes[best])
        result = ModulationFit(
            amplitude=float(amplitudes[best]),
            error=float(errors[best]),
            chance_amplitude=float(chance[best]),
            lon_deg=float(lon),
            lat_deg=float(lat),
            pvalue=pvalue,
            lmin=lmin,
            lmax=tops[best],
            lmaxes=np.array(tops),
            amplitudes=amplitudes,
            errors=errors,
            chance_amplitudes=chance,
            pvalues=pvalues,
            mode=self._mode,
            caveats=tuple(caveats),
            pvalue_floor=sample.floor if samples or len(tops) > 1 else VALIDATED_FLOOR,
            _z_error=moments_error(chi2[best], len(sample)),
            _footprint=footprint_of(seen.mask.weights, seen.pixels),
        )
        return explained(result, seen)


def fit_modulation(
    field: NeedletField | Any,
    cl: GivenSpectra,
    lmin: int = 2,
    lmax: int | Sequence[int] = _USUAL_LMAX,
    noise: GivenSpectra | None = None,
    *,
    noise_variance: ArrayLike | None = None,
    mode: str | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **simulations: Any,
) -> ModulationFit:
    """Fit a modulation T (1 + A n.p) of the sky, from the multipoles between `lmin` and `lmax`.

    Simulated skies give the estimate's zero, response and distribution. They are kept with the
    field's mask, so further maps from `NeedletField.with_maps` are quick.

    Parameters
    ----------
    field : NeedletField or NmtField
        The map, with its mask and beam.
    cl : array or mapping
        The sky's C_l with no beam, best up to ``3 * nside - 1``.
    lmin : int
    lmax : int or list
        By default 64, or the highest multipole of the field and the model if that is lower.
        A list is a scan, and the p-value then allows for taking its most significant entry.
    noise : array, mapping or NeedletNoise, optional
        A spectrum N_l with no beam, or any noise. By default that of the field's splits, if any.
    noise_variance : array of shape (npix,), optional
        The variance of independent noise in each pixel (of Q and of U, for spin 2).
    mode : {"E", "B"}
        Which to use, for spin 2, where it is Q and U that are modulated.
    seed : int
        Of any simulations. One seed always gives one answer.
    executor : concurrent.futures.Executor, optional
        Where the skies are simulated. The result does not depend on it.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.
    **simulations
        `simulator` and `n_sims`, or `files`, with the other options of
        `NeedletEstimator.calibrate`. Those skies then give the zero, the errors and the p-value.

    Returns
    -------
    ModulationFit
    """
    seen, campaign = observation_of(field), Campaign.of(simulations)
    mode, engine = tested_mode(seen, mode), Engine(seed, seen.nthreads, progress, executor)
    if cl is None:
        raise ValueError("a modulation needs a model for its weights and errors: pass cl")
    fit = ModulationFitter(
        seen, tested_model(seen, cl, noise, noise_variance), mode, engine, lmin, lmax
    )
    settings = {"statistic": f"modulation of {mode}", "ells": fit.ells}
    samples = campaign.run(engine, fit.model, fit.measure, **settings) if campaign else None
    return fit.result(seen, samples)
