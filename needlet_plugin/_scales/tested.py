"""All that an estimator holds: its scales, their points and their calibration."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.observation import Observation
from .._core.splits import parts_of, require_splits, with_constant_weights
from .._model.scatter import LONG_STRIPES
from .._model.split_depths import SplitDepths, split_depths
from .._simulation.engine import Engine
from .._support.cache import Fingerprinted
from .._support.limits import MIN_MODES
from .._support.types import Array
from .calibration import (
    BASE_ORDER,
    MAX_BIAS_ERROR,
    MAX_DRAWN_TOP,
    Calibration,
    calibrate,
    drawn_scales,
)
from .covariance import covariances
from .hypothesis import NullHypothesis
from .kept_points import (
    keep_clean_points,
    least_weights,
    mask_effect,
    require_some,
    require_windows,
)
from .mask_effects import PairSimulator, measure_discrepancy
from .scales import Scale, whole_sky_scale
from .split_calibration import calibrate_on_splits
from .split_sums import SplitScale, SplitSums, split_maps_on
from .whitened.view import WhitenedView, member_scales
from .windows import coverage, standardised, usable_windows

_MIN_UNDRAWN_MODES = 1000  # for a scale too fine to draw
_MIN_WHITENED_MODES = 200  # its sums have a skewness of up to 15 / sqrt(modes), which is then 1


@dataclass(frozen=True, eq=False)
class TestedScales(Fingerprinted):
    """All that an estimator holds."""

    null: NullHypothesis
    scales: tuple[Scale, ...]
    discrepancy: dict[int, Array]  # the alms of D_jk, also of scales that the mask rules out
    left_out: dict[int, str]
    calibration: Calibration
    least_weight: dict[int, float]  # of the mask at a kept point, for the scales that have one
    #: The members' filters by their role, as far as enough of them is clean.
    further: dict[str, TestedScales] = dataclasses.field(default_factory=dict)
    view: WhitenedView | None = None  # in that of the whitened map, its further sums
    paper_only: bool = False  # whether its file or its checkpoint is from before there were members

    def select(self, labels: Sequence[int]) -> TestedScales:
        """Some of the scales, as the model calibrates them."""
        keep = np.isin([scale.j for scale in self.scales], labels)
        scales = tuple(scale for scale in self.scales if scale.j in labels)
        return dataclasses.replace(self, scales=scales, calibration=self.calibration.select(keep))

    def moments(self, alm: Array, order: int, nthreads: int) -> Array:
        """One sky's moments, shape (n_scales, 3 + order), before any correction."""
        moments = np.array([scale.moments(alm[None], order, nthreads)[0] for scale in self.scales])
        if not (np.isfinite(moments).all() and (moments[:, 4::2] > 0).all()):
            raise ValueError(
                "the map has no power at some scale, or too much to compute with: "
                "check that it is not constant, and that it and the spectrum are in one unit"
            )
        return moments

    @functools.cached_property
    def split_scales(self) -> list[SplitScale]:
        cov, drawn = (
            self.calibration.cov,
            drawn_scales(self.scales, self.calibration.cov, self.null.order),
        )
        return [
            SplitScale(scale, cov, i, drawn=drawn[i], order=self.null.order)
            for i, scale in enumerate(self.scales)
        ]

    def split_alms(self, seen: Observation) -> tuple[Array, SplitDepths]:
        """The alms of the splits' mean and differences with constant weights, and their depths.

        Weights that vary suit one kind of noise and unbalance the others, so they are not used.
        """
        self.null.alm_of(seen)  # refuses another field
        require_splits(self.null.field, seen, "estimator")
        even = with_constant_weights(seen)
        return np.array([self.null.alm_of(part) for part in parts_of(even)]), split_depths(even)

    def split_sums(self, seen: Observation) -> list[SplitSums]:
        """By scale, for an estimator that was built on splits."""
        (alms, depths), biases = self.split_alms(seen), self.calibration.split_bias
        assert biases is not None
        stripes = np.array([LONG_STRIPES, 1, 1] if self.paper_only else [LONG_STRIPES] * 3)
        found = [
            split.of_sky(
                split_maps_on(scale, alms, seen.nthreads), depths, bias, stripes, seen.nthreads
            )
            for scale, split, bias in zip(self.scales, self.split_scales, biases, strict=True)
        ]
        if not all(np.isfinite(one.moments).all() for one in found):
            raise ValueError("the map has too much power to compute with: give it the model's unit")
        return found


def _least_modes(scale: Scale) -> int:
    if scale.top > MAX_DRAWN_TOP and scale.role != "spots":
        return _MIN_UNDRAWN_MODES
    if scale.role == "whitened":
        return _MIN_WHITENED_MODES
    return 3 if scale.top == 2 else MIN_MODES


def _of_bank(null: NullHypothesis, by_label: dict[int, Any]) -> dict[int, Any]:
    return {j: by_label[j] for j in null.bank.j.tolist() if j in by_label}


def build(
    null: NullHypothesis, masked_spectrum: Array | None, engine: Engine, *, members: bool = True
) -> TestedScales:
    """The members' filters go through every step as further scales, on the same skies."""
    threads = null.field.nthreads
    windows, left_out = usable_windows(null, masked_spectrum)
    require_windows(windows, left_out)
    scales = [whole_sky_scale(null, j, standardised(null, one)) for j, one in windows.items()]
    if members and len(covered := coverage(windows)) ** 2 > _MIN_WHITENED_MODES:
        scales += member_scales(null, covered)
    discrepancy = {j: np.zeros(1, np.complex64) for j in windows}
    floors = least_weights(null, scales)
    if (simulator := PairSimulator(null, scales, engine)).is_needed:
        discrepancy = measure_discrepancy(simulator, threads)
        scales = keep_clean_points(null, scales, discrepancy, floors, left_out)
    cov = covariances(scales, BASE_ORDER, threads, engine.report)
    for scale, n_modes in zip(scales, cov.n_modes, strict=True):
        if n_modes < _least_modes(scale):
            left_out[scale.j] = f"{mask_effect(null)} leaves too few modes ({n_modes:.0f})"
    cov = cov.select(np.array([scale.j not in left_out for scale in scales], bool))
    scales = [scale for scale in scales if scale.j not in left_out]
    discrepancy, floors = _of_bank(null, discrepancy), _of_bank(null, floors)
    left_out = _of_bank(null, left_out)
    require_some(labels := [scale.j for scale in scales if scale.role == "bank"], null, left_out)
    simulator.serve(scales)
    view = WhitenedView.of(null, scales[-1]) if scales[-1].role == "whitened" else None
    calibration = (calibrate_on_splits if null.model.uses_splits else calibrate)(
        null, simulator, cov, view.shifted if view else None
    )
    tested = TestedScales(null, tuple(scales), discrepancy, left_out, calibration, floors)
    further = {}
    for role, its_view in (("spots", None), ("whitened", view)):
        known = zip(scales, calibration.bias_error <= MAX_BIAS_ERROR, strict=True)
        if chosen := [scale.j for scale, is_known in known if scale.role == role and is_known]:
            further[role] = dataclasses.replace(
                tested.select(chosen), discrepancy={}, view=its_view
            )
    return dataclasses.replace(tested.select(labels), further=further)
