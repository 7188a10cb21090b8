"""Weight maps, and the part of the sky that they observe."""

from .mask import Mask
from .observation import Observation


def lacks_plateau(field: Observation) -> bool:
    """Whether the mask is a weight map (hit counts), whose points near its peak are too few."""
    weights, peak = field.mask.weights, field.mask.peak
    if weights is None or field.is_pure:
        return False
    return field.pixels.mean(weights >= 0.9 * peak, weights) < 0.25


def footprint(mask: Mask) -> Mask:
    """Where a weight map is not zero, leaving out the faint wings that smoothing gives."""
    assert mask.weights is not None
    return mask.with_weights(
        1.0 * (mask.weights > 1e-3 * mask.pixels.mean(mask.weights, mask.weights))
    )
