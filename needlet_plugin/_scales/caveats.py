"""What a result has to say about its estimator, and about how far its map is from the model."""

import numpy as np

from .._core.observation import Observation
from .._core.plausibility import convention_problem
from .._model.noise_errors import noise_model_fails, unknown_noise, widening
from .._sphere.alm import mode_density, to_length
from .._support.caveats import Caveat, invalid, suspected
from .._support.types import Array
from .._support.warn import warn
from .calibration import MAX_BIAS_ERROR
from .ensemble import Ensemble
from .split_noise import GAUSSIAN_NOISE, HEAVY_TAILS
from .tested import TestedScales

#: The kurtosis, in sigma, that the noise's depth may add to a test that measures it. With more, a
#: few pixels hold most of the noise, and are too few to give an error.
_MEASURED_DEPTH = 10.0


def _power_as_dl(tested: TestedScales) -> Array:
    spectrum = tested.null.model.total(signal_is_dl=True)[tested.null.component]
    weighted = spectrum * mode_density(len(spectrum) - 1)
    return np.array([s.window**2 @ weighted[: s.top + 1] for s in tested.scales])


def _noise_caveats(
    ensemble: Ensemble, seen: Observation, *, tails: bool, of_shape: bool, of_mean: bool
) -> tuple[Caveat, ...]:
    """Splits measure any Gaussian noise. A noise that was learnt elsewhere has to be the
    model's."""
    null, scales = ensemble.tested.null, ensemble.tested.scales
    if (model := null.model).noise.learnt is None or ensemble.calibration.from_simulations:
        return ()
    if model.uses_splits:
        limits = GAUSSIAN_NOISE, GAUSSIAN_NOISE if of_mean else _MEASURED_DEPTH
        heavy = bool(tails and model.signal.any() and (ensemble.noise_faults(seen) > limits).any())
        return (HEAVY_TAILS,) * heavy
    windows = np.array([to_length(s.window, max(s.top for s in scales)) for s in scales])
    wrong = noise_model_fails(model, null.component, windows, tails=tails)
    if not (tails or of_shape):  # the level of the noise was measured too
        weights = windows**2 * mode_density(windows.shape[1] - 1)
        with_it, without = (widening(model, 0, weights, subtracted=s)[0] for s in (True, False))
        wrong |= (with_it / without)[null.component] > 1.12
    return (unknown_noise(ensemble.j[wrong]),) * bool(wrong.any())


def caveats_of(
    ensemble: Ensemble,
    seen: Observation,
    *,
    of_shape: bool,
    tails: bool = False,
    of_mean: bool = False,
) -> tuple[Caveat, ...]:
    """With `of_shape`, for a test that ignores the model's amplitude but relies on its shape.
    With `tails`, for one that would take a heavy tail of the noise for the sky's. With `of_mean`,
    for one that reads the mean of any splits as a plain map."""
    ratio, calibration = ensemble.ratio(seen), ensemble.calibration
    found = [*ensemble.tested.null.caveats(seen), *calibration.caveats]
    if (uncertain := calibration.bias_error > MAX_BIAS_ERROR).any():
        found.append(
            invalid(
                "mask_bias",
                f"the mask's bias is uncertain by over {MAX_BIAS_ERROR} in z: lower "
                "max_discrepancy, or calibrate on full simulations",
                ensemble.j[uncertain],
            )
        )
    found += _noise_caveats(ensemble, seen, tails=tails, of_shape=of_shape, of_mean=of_mean)
    as_dl = ensemble.cache(_power_as_dl, ensemble.tested)
    if problem := convention_problem(ratio, np.ones(len(ratio)), as_dl):
        warn(problem)
        found.append(suspected("convention", problem))
    scatter = 4 * np.sqrt(2 / calibration.cov.n_modes)
    spread = (np.log(ratio) - scatter).max() - (np.log(ratio) + scatter).min()
    if of_shape and spread > np.log(2):
        found.append(
            invalid(
                "model_shape",
                "the model's shape is far from the map's spectrum, and these p-values rest on it: "
                "add the missing noise or beam, or use cl=None",
            )
        )
    return tuple(found)


def not_simulated(what: str) -> Caveat:
    return invalid(
        "old_checkpoint",
        f"these simulations were measured by an earlier release, without their {what}, so the "
        "p-values are the model's: calibrate again, with a new checkpoint",
    )
