"""Building an estimator: choosing its scales and their points, then calibrating them."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from .._sphere.grids import Grid
from .._sphere.harmonics import synthesis
from .._sphere.healpix import power_of_two, resample, sample
from .._support.limits import check_memory
from .._support.types import Array, Progress
from .calibration import BASE_ORDER, MAX_DRAWN_TOP, Calibration, calibrate
from .covariance import covariances
from .pairs import PairSimulator, measure_discrepancy
from .scales import Scale, usable_windows, whole_sky_scale
from .setting import Setting

_MIN_KEPT = 0.05  # of the observed sky
_MIN_MODES = 10
_MIN_UNDRAWN_MODES = 1000  # for a scale too fine to draw


class NothingToTest(ValueError):
    """No scale can be tested."""


@dataclass(frozen=True, eq=False)
class State:
    """All that an estimator holds."""

    setting: Setting
    scales: tuple[Scale, ...]
    discrepancy: dict[int, Array]  # the alms of D_jk, also of scales that the mask rules out
    left_out: dict[int, str]
    calibration: Calibration
    notes: tuple[str, ...]

    def moments(self, alm: Array, order: int, nthreads: int) -> Array:
        """One sky's moments, shape (n_scales, 3 + order), before any correction."""
        return measure(self.scales, alm, order, nthreads)

    def with_calibration(self, calibration: Calibration) -> "State":
        return dataclasses.replace(self, calibration=calibration)


def measure(scales: tuple[Scale, ...], alm: Array, order: int, nthreads: int) -> Array:
    moments = np.array([scale.moments(alm[None], order, nthreads)[0] for scale in scales])
    if not (np.isfinite(moments).all() and (moments[:, 4::2] > 0).all()):
        raise ValueError(
            "the map has no power at some scale, or too much to compute with: "
            "check that it is not constant, and that it and the spectrum are in one unit"
        )
    return moments


def discrepancy_on(alm: Array, grid: Grid, nthreads: int) -> Array:
    values = synthesis(alm[None], grid, nthreads)[0]
    return np.maximum(values, 0, out=values)


def check_build_memory(nside: int, spin: int, tops: Array) -> None:
    points = 3.5 * float((tops[tops <= 2 * nside].astype(float) ** 2).sum())
    check_memory(
        12 * points + 12 * nside**2 * (30 + 10 * spin),
        f"an estimator at NSIDE {nside}",
        "lower NSIDE or lmax, or raise B",
    )


def build(setting: Setting, masked_spectrum: Array | None, progress: Progress) -> State:
    threads = setting.field.nthreads
    windows, left_out = usable_windows(setting, masked_spectrum)
    _require_some(windows, left_out)
    scales = [whole_sky_scale(setting, j, window) for j, window in windows.items()]
    discrepancy = {j: np.zeros(1, np.complex64) for j in windows}
    if (simulator := PairSimulator(setting, scales, progress)).is_needed:
        discrepancy = dict(zip(windows, measure_discrepancy(simulator, threads), strict=True))
        scales = _keep_clean_points(setting, scales, discrepancy, left_out)
    del simulator
    _require_some(scales, left_out)

    cov = covariances(scales, BASE_ORDER, threads, progress)
    for scale, n_modes in zip(scales, cov.n_modes, strict=True):
        if n_modes < (_MIN_MODES if scale.top <= MAX_DRAWN_TOP else _MIN_UNDRAWN_MODES):
            left_out[scale.j] = f"{_mask_effect(setting)} leaves too few modes ({n_modes:.0f})"
    cov = cov.select(np.array([scale.j not in left_out for scale in scales]))
    scales = [scale for scale in scales if scale.j not in left_out]
    _require_some(scales, left_out)
    calibration = calibrate(setting, scales, cov, progress)
    left_out = dict(sorted(left_out.items()))
    return State(setting, tuple(scales), discrepancy, left_out, calibration, _notes(setting))


def _mask_effect(setting: Setting) -> str:
    return "the leak of E into B" if setting.mode == "B" else "the mask"


def _keep_clean_points(
    setting: Setting, scales: list[Scale], discrepancy: dict[int, Array], left_out: dict[int, str]
) -> list[Scale]:
    """Each scale on its observed points with a small discrepancy, if enough are left."""
    mask, kept_scales = setting.mask, []
    observed = np.ones(12) if mask.weights is None else mask.weights > 0
    share = float(observed.mean())
    if mask.weights is not None:  # a mask's faint wings are not sky that could have been kept
        share = min(share, 2 * float(mask.weights.mean()) / mask.peak)
    for scale in sorted(scales, key=lambda s: -s.top):
        # A point counts by the observed share of the pixels around it.
        if 12 * (nside := power_of_two(max(scale.top, 16))) ** 2 < len(observed):
            observed = resample(observed, nside)
        kept = sample(observed, scale.grid).astype(np.float32)
        kept *= discrepancy_on(discrepancy[scale.j], scale.grid, mask.nthreads) < (
            setting.max_discrepancy
        )
        fraction = float((kept * scale.weights).sum(dtype=np.float64)) / share
        if fraction < _MIN_KEPT:
            left_out[scale.j] = (
                f"{_mask_effect(setting)} disturbs all but {fraction:.0%} of the observed sky"
            )
        else:
            kept_scales.append(scale.restricted(kept))
    return sorted(kept_scales, key=lambda s: s.j)


def _require_some(scales: object, left_out: dict[int, str]) -> None:
    if not scales:
        raise NothingToTest(
            f"no scale can be tested. {describe_left_out(left_out)}. Use a higher NSIDE or lmax, "
            "a longer model, or a simpler or apodised mask (for B modes, with purify_b)"
        )


def describe_left_out(left_out: dict[int, str]) -> str:
    by_reason: dict[str, list[str]] = {}
    for j, reason in sorted(left_out.items()):
        by_reason.setdefault(reason, []).append(str(j))
    return "Left out: " + "; ".join(f"j = {', '.join(js)} ({r})" for r, js in by_reason.items())


def _notes(setting: Setting) -> tuple[str, ...]:
    notes, model = [], setting.model
    if setting.own_spectrum:
        notes.append("The null law uses the map's own smoothed spectrum.")
    if setting.uses_footprint:
        notes.append("The mask is a weight map with no plateau, so the tests use its footprint.")
    last = model.isotropic[:, -1].max() * model.lmax**2 / (2 * np.pi)
    ends_early = model.lmax < 2.5 * model.nside and last > 1e-3 * model.rms() ** 2
    if ends_early and not (setting.mask.is_uniform or setting.own_spectrum):
        notes.append(
            f"The model or the beam ends at l = {model.lmax}, so power that the mask moves "
            "down from higher multipoles is not allowed for: give both up to 3 NSIDE - 1."
        )
    return tuple(notes)
