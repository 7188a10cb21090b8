"""Weight maps, and the part of the sky that they observe."""

import numpy as np

from .._support.types import Array
from .mask import Mask
from .observation import Observation


def _typical_weight(weights: Array) -> float:
    return float(np.einsum("i,i", weights, weights) / weights.sum())


def lacks_plateau(field: Observation) -> bool:
    """Whether the mask is a weight map (hit counts), whose points near its peak are too few."""
    weights, peak = field.mask.weights, field.mask.peak
    if weights is None or field.is_pure:
        return False
    return bool(weights.sum(where=weights >= 0.9 * peak) < 0.25 * weights.sum())


def footprint(mask: Mask) -> Mask:
    """Where a weight map is not zero, leaving out the faint wings that smoothing gives."""
    assert mask.weights is not None
    return mask.with_weights(1.0 * (mask.weights > 1e-3 * _typical_weight(mask.weights)))
