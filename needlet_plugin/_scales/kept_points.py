"""Which points of each scale the mask leaves clean enough to test."""

import numpy as np

from .._sphere.grids import Grid
from .._sphere.harmonics import synthesis
from .._sphere.healpix import power_of_two, resample, sample
from .._support.limits import check_memory
from .._support.types import Array
from .hypothesis import NullHypothesis
from .mask_effects import COARSEST, OVERLAPPED_NSIDE
from .scales import Scale

_MIN_KEPT = 0.05  # of the observed sky
# A squared weight's scatter over the kept points, over its mean. Above the first it is brought down
# to the second, at which the kurtosis scatters at most 4% more than its law says.
_UNEVEN, _EVEN = 0.12, 0.09


class NothingToTest(ValueError):
    """No scale can be tested."""


def discrepancy_on(alm: Array, grid: Grid, nthreads: int) -> Array:
    values = synthesis(alm[None], grid, nthreads)[0]
    return np.maximum(values, 0, out=values)


def check_build_memory(nside: int, spin: int, tops: Array) -> None:
    points = 3.5 * float((tops[tops <= 2 * nside].astype(float) ** 2).sum())
    at_once = 1.5 if nside <= OVERLAPPED_NSIDE else 1
    check_memory(
        at_once * (12 * points + 12 * nside**2 * (30 + 10 * spin)),
        f"an estimator at NSIDE {nside}",
        "lower NSIDE or lmax, or raise B",
    )


def mask_effect(null: NullHypothesis) -> str:
    return "the leak of E into B" if null.mode == "B" else "the mask"


def _scatter(values: Array) -> float:
    return float(values.std() / values.mean())


def least_weights(null: NullHypothesis, scales: list[Scale]) -> dict[int, float]:
    """For the scales that need one, the least weight of the mask at which a point is kept.

    A weight of 0.7 of the peak passes the test of D_jk. If most points are on such a slope, the
    coefficients' variance is uneven, and the kurtosis scatters more than its null law allows.
    """
    mask, field = null.mask, null.field
    if mask.weights is None or mask.is_sharp or null.max_discrepancy > 0.2:
        return {}
    floor = (1 - null.max_discrepancy**0.5) * mask.peak
    weights = mask.weights[mask.weights >= floor]
    if _scatter(weights**2) <= _UNEVEN:
        return {}
    while _scatter(weights**2) > _EVEN:
        floor += 0.01 * mask.peak
        weights = weights[weights >= floor]
    # The coarsest scales' laws are drawn through the mask, unless the analysis needs the pixels.
    exempt = 0 if field.is_pure or field.templates else COARSEST
    return {scale.j: float(floor) for scale in scales if scale.top > exempt}


def keep_clean_points(
    null: NullHypothesis,
    scales: list[Scale],
    discrepancy: dict[int, Array],
    floors: dict[int, float],
    left_out: dict[int, str],
) -> list[Scale]:
    """Each scale on its observed points with a small discrepancy, if enough are left."""
    mask, kept_scales = null.mask, []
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
            null.max_discrepancy
        )
        if scale.j in floors and mask.weights is not None:
            kept *= sample(mask.weights, scale.grid) >= floors[scale.j]
        fraction = float((kept * scale.weights).sum(dtype=np.float64)) / share
        if fraction < _MIN_KEPT:
            left_out[scale.j] = (
                f"{mask_effect(null)} disturbs all but {fraction:.0%} of the observed sky"
            )
        else:
            kept_scales.append(scale.restricted(kept))
    return sorted(kept_scales, key=lambda s: s.j)


def require_some(scales: object, left_out: dict[int, str]) -> None:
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
