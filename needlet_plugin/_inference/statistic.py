"""How a statistic declares itself, so that an `Ensemble` can give it its laws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from .._support.types import Array
from .calibration import BASE_ORDER
from .laws import Law
from .state import State


@dataclass(frozen=True, eq=False)
class Statistic:
    """One number for each scale of a sky.

    It is a function of a measurement: the corrected moments, or one that `declare` has named.
    """

    name: str  # the ensemble keeps the laws under it
    value: Callable[[Array, int], Array]  # from the measurement at one scale, and its position
    analytic: Callable[[int], tuple[Law, float]]  # the law and scatter where there are no draws
    measurement: str = "moments"
    positive: bool = False  # whether its tail is a gamma law's
    correlation: Array | None = None  # between scales; None if they are independent
    stream: int = 0  # which random numbers stand in for the scales that are not drawn


#: From a state, one sky's alms and a number of threads, to an array with a row for each scale.
Measure: TypeAlias = Callable[[State, Array, int], Array]

#: All that a full simulation has to measure.
MEASUREMENTS: dict[str, Measure] = {}


def declare(name: str) -> Callable[[Measure], Measure]:
    """Have `NeedletEstimator.calibrate` make this measurement on every simulation."""

    def register(measure: Measure) -> Measure:
        MEASUREMENTS[name] = measure
        return measure

    return register


@declare("moments")
def measure_moments(state: State, alm: Array, nthreads: int) -> Array:
    return state.moments(alm, BASE_ORDER, nthreads)
