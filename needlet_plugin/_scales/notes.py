"""What a result has to say about its estimator, and about how far its map is from the model."""

import numpy as np

from .._core.observation import Observation
from .._core.plausibility import convention_problem
from .._sphere.alm import mode_density
from .._support.types import Array
from .._support.warn import warn
from .ensemble import Ensemble
from .moments import power
from .tested import TestedScales


def _power_as_dl(tested: TestedScales) -> Array:
    spectrum = tested.null.model.total(signal_is_dl=True)[tested.null.component]
    weighted = spectrum * mode_density(len(spectrum) - 1)
    return np.array([s.window**2 @ weighted[: s.top + 1] for s in tested.scales])


def notes_on(ensemble: Ensemble, seen: Observation, *, of_shape: bool) -> tuple[str, ...]:
    """With `of_shape`, for a test that ignores the model's amplitude but relies on its shape."""
    ratio, calibration = power(ensemble.moments(seen)), ensemble.calibration
    notes = ensemble.tested.notes + ensemble.tested.null.caveats(seen)
    if uncertain := ensemble.j[calibration.bias_error > 0.25].tolist():
        notes += (
            f"At j = {uncertain} the mask's bias is uncertain by over 0.25 in z: "
            "lower max_discrepancy, or calibrate on full simulations.",
        )
    as_dl = ensemble.cache(_power_as_dl, ensemble.tested)
    if problem := convention_problem(ratio, np.ones(len(ratio)), as_dl):
        warn(problem)
        return (*notes, f"Warning: {problem}.")
    scatter = 4 * np.sqrt(2 / calibration.cov.n_modes)
    spread = (np.log(ratio) - scatter).max() - (np.log(ratio) + scatter).min()
    if of_shape and spread > np.log(2):
        notes += (
            "The model's shape is far from the map's spectrum, and these null laws rest on "
            "it: add the missing noise or beam, or use cl=None.",
        )
    return notes
