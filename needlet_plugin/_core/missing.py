"""Putting maps and their mask together, with warnings for the usual mistakes."""

import numpy as np

from .._sphere.arrays import all_ordinary, require_ordinary
from .._support.types import Array
from .._support.warn import warn
from .mask import Mask

_SAMPLE = 200_000  # pixels enough to judge a map by


def cut_missing(maps: Array, mask: Mask) -> Mask:
    """Zero the maps, in place, wherever they are not observed; return the mask that is left."""
    if not all_ordinary(maps):
        missing = np.isnan(maps).any(axis=0)
        if mask.weights is None:
            mask = mask.with_weights(np.where(missing, 0.0, 1.0)) if missing.any() else mask
        elif count := np.count_nonzero(mask.weights[missing]):
            mask = mask.with_weights(np.where(missing, 0, mask.weights))
            warn(
                f"{count} pixels that the mask keeps are missing (NaN, UNSEEN or masked) in the "
                "map, and were added to the mask. To avoid this warning, cut them in the mask"
            )
        if mask.weights is not None:
            np.copyto(maps, 0, where=mask.weights == 0)
        require_ordinary(maps)
    return mask


def _zeros_are_values(values: Array, sample: Array) -> bool:
    """Whether a map has few distinct values, as counts do, and its zeros lie in no patches."""
    zero = values[sample] == 0
    next_too = (values[(sample[zero] + 1) % len(values)] == 0).mean()
    return bool(
        len(np.unique(values[sample])) < 0.1 * len(sample) and next_too < (1 + zero.mean()) / 2
    )


def warn_about_map(maps: Array, mask: Mask, masked_on_input: bool) -> None:
    """Warn of zeros that stand for missing data, and of a mask that is applied twice."""
    step = maps.shape[-1] // _SAMPLE | 1
    values = maps[:, ::step]
    zero = (values == 0).all(axis=0)
    if not zero.any() and (mask.weights is None or not mask.weights[::step].min() > 0):
        return
    weights = (
        np.ones(values.shape[-1]) if mask.weights is None else mask.weights[::step] / mask.peak
    )
    zeros = np.count_nonzero(zero & (weights > 0))
    enough = zeros >= max(4, 1e-4 * np.count_nonzero(weights))
    if enough and not _zeros_are_values(maps[0], step * np.flatnonzero(weights)):
        warn(
            f"{zeros / np.count_nonzero(weights):.2%} of the observed pixels are exactly zero. "
            "If those are missing data, pass a mask that cuts them, or set them to healpy.UNSEEN"
        )
    taper, plateau = (weights > 0) & (weights < 0.3), weights > 0.7
    if masked_on_input or min(taper.sum(), plateau.sum()) < 30 or not zero[weights == 0].all():
        return
    # Within the taper, a map that holds the mask already fades in step with it.
    sizes = np.abs(values, dtype=np.float64)
    edge, middle = sizes[:, taper].mean(axis=0), sizes[:, plateau].mean()
    if edge.mean() < 0.4 * middle and np.median(edge / weights[taper]) < 4 * middle:
        warn(
            "the map fades with its apodised mask, so it looks already multiplied by it, and "
            "would be masked twice. If so, pass masked_on_input=True (--masked-on-input)"
        )


def warn_of_cut_rings(mask: Mask, n_iter: int) -> None:
    """Iterations know nothing beyond a band's own rings, so they spread a sharp edge outwards."""
    grid, points = mask.grid.own
    if n_iter and grid is not mask.grid:
        ends = mask.values[points].reshape(len(grid.theta), -1)[[0, -1]].max(axis=1)
        if (ends * np.sin(grid.theta[[0, -1]]) > 0.05 * mask.peak).any():
            warn(
                "the mask reaches the first or last ring of this CAR map, where iterations bias "
                "band powers: use n_iter=0, or taper the mask"
            )
