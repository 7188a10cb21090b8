"""Weight maps, and the part of the sky that they observe."""

from .mask import Mask
from .observation import Observation


def lacks_plateau(field: Observation) -> bool:
    """Whether the mask is a weight map (hit counts), whose points near its peak are too few."""
    return not field.is_pure and has_no_plateau(field.mask)


def has_no_plateau(mask: Mask) -> bool:
    return (
        mask.weights is not None
        and mask.pixels.mean(mask.weights >= 0.9 * mask.peak, mask.weights) < 0.25
    )


def footprint(mask: Mask) -> Mask:
    """Where a weight map is not zero, leaving out the faint wings that smoothing gives."""
    assert mask.weights is not None
    return mask.with_weights(
        1.0 * (mask.weights > 1e-3 * mask.pixels.mean(mask.weights, mask.weights))
    )
