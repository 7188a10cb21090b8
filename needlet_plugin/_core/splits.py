"""Splits of one sky, as their mean and as differences that have the mean's noise.

If the weights are the inverse variances of the splits' noise, the differences are independent of
the mean and of each other.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._sphere.alm import all_spectra
from .._sphere.arrays import plain_maps, plain_pixels, unit_of
from .._support.limits import MAX_SPLITS, check_memory, whole_number
from .._support.types import Array, summed
from .missing import cut_missing, warn_about_map
from .observation import Observation

_UNIT_RATIO = 100  # of two splits' rms: no difference in depth is this large


def mixing(weights: Array) -> list[list[Array]]:
    """The share of each split in the mean, and then in each difference (Helmert's)."""
    sums, rows = np.cumsum(weights, axis=0), [list(weights)]
    for k in range(1, len(weights)):
        size = np.sqrt(weights[k] * sums[k - 1] / sums[k])
        rows.append([*(-size * weights[:k] / sums[k - 1]), size])
    return rows


def unmixed(weights: Array, parts: Sequence[Array]) -> list[Array]:
    """The splits, from their mean and their differences."""
    rows = mixing(weights)
    return [
        summed(
            row[k] / weight * part for row, part in zip(rows, parts, strict=True) if k < len(row)
        )
        for k, weight in enumerate(weights)
    ]


def cross_form(weights: Array) -> Array:
    """The mean product of two distinct splits, as a quadratic form of the mean and differences.

    For weights that are numbers, it has no noise bias even if they are not the right ones.
    """
    count = len(weights)
    if weights.shape[1] > 1:
        return np.diag(np.r_[1.0, np.full(count - 1, -1 / (count - 1))])
    splits = np.array(unmixed(weights, list(np.eye(count))))
    pairs = weights * weights.T * (1 - np.eye(count))
    return (splits.T @ pairs @ splits / pairs.sum()).round(15)


def cross_excess(form: Array) -> float:
    """What the noise adds to that product's variance, over what it would with equal depths."""
    return float(1 + form[0, 1:] @ form[0, 1:] * (len(form) - 1))


def by_form(form: Array, parts: Sequence[Any], product: Any) -> Array:
    """The sum of ``product(a, b)`` over the mean and the differences, with a form's weights."""
    return summed(form[a, b] * product(parts[a], parts[b]) for a, b in np.argwhere(form))


def holds_splits(maps: Any, n_modes: int, ndim: int = 1) -> bool:
    """Whether these are several splits, and not one map or one Q and U. A map has `ndim` axes."""
    depth, first = 0, maps
    while (
        isinstance(first, Sequence | np.ndarray)
        and np.ndim(first[:1] if isinstance(first, Sequence) else first)
        and len(first)
    ):
        depth, first = depth + 1, first[0]
    return depth > ndim + (n_modes > 1) and len(maps) > 1


def plain_split_weights(seen: Observation, weights: Any, count: int) -> Array:
    """A user's weights, of shape (n_splits, 1) or (n_splits, npix), summing to 1 in each pixel."""
    if weights is None:
        return np.full((count, 1), 1 / count)
    pixels = seen.pixels
    if (
        not hasattr(weights, "__len__")
        or len(weights) != count
        or np.ndim(weights[0]) > len(pixels.shape)
    ):
        raise ValueError(f"weights must be a number or a map for each of the {count} splits")
    rows = [
        pixels.from_user(plain_pixels(w, "a split's weights", pixels=pixels))
        if np.ndim(w)
        else np.array([w], float)
        for w in weights
    ]
    values = np.array(np.broadcast_arrays(*rows))
    if values.shape[1] > 1:
        values = np.where(seen.mask.values > 0, values, 1)
    if not (usable := np.isfinite(values) & (values > 0)).all():
        raise ValueError(
            f"the weights of split {usable.all(axis=1).argmin()} are not all positive: "
            "cut the pixels that any split lacks, in the mask"
        )
    return values / values.sum(axis=0)


def _require_alike(maps: Array, kept: Array) -> None:
    sample = maps[..., np.flatnonzero(kept)[:: 1 + len(kept) // 50_000]]
    for a, b in itertools.combinations(range(len(maps)), 2):
        sizes = sample[a].std(), sample[b].std()
        gap = np.std(sample[a] * sizes[1] - sample[b] * sizes[0])
        if not all(sizes):
            raise ValueError(f"split {b if sizes[0] else a} is constant: check its file and column")
        if gap <= 1e-7 * sizes[0] * sizes[1]:
            raise ValueError(
                f"splits {a} and {b} are the same map, so they cannot tell noise from sky: give "
                "maps with independent noise, such as two half-missions"
            )
        if not 1 / _UNIT_RATIO < sizes[1] / sizes[0] < _UNIT_RATIO:
            raise ValueError(
                f"split {b} is {sizes[1] / sizes[0]:.2g} times as bright as split {a}: "
                "bring them to one unit"
            )
        zeros = [np.mean((sample[k] == 0) & (sample[m] != 0)) for k, m in ((a, b), (b, a))]
        if max(zeros) > 1e-3 and len(np.unique(sample[a])) > 0.1 * sample[a].size:
            raise ValueError(
                f"split {a if zeros[0] > zeros[1] else b} is zero where the others are not, so "
                "their masks differ: give one mask that cuts what any of them lacks"
            )


def observe_splits(
    seen: Observation, splits: Any, weights: Array, masked_on_input: bool, factor: float = 1.0
) -> Observation:
    """This observation of a user's splits. Those that state no unit are multiplied by `factor`."""
    seen.require_templates()
    shape = len(seen.polarisation.modes), seen.npix
    if len(splits) != len(weights):
        raise ValueError(f"this field has {len(weights)} splits, not {len(splits)}: give as many")
    size = 2 * len(splits) * shape[0] * shape[1] * seen.dtype.itemsize
    check_memory(size, f"{len(splits)} splits", "average some, or use dtype=numpy.float32")
    maps = np.empty((len(splits), *shape), seen.dtype)
    for k, split in enumerate(splits):
        car = seen.pixels if len(seen.pixels.shape) > 1 else None
        if (values := plain_maps(split, seen.dtype, car)).shape != (
            wanted := (shape[0], *seen.pixels.shape)
        ):
            raise ValueError(
                f"split {k} has shape {values.shape}, where the field needs {wanted}: "
                "give every split at one NSIDE, all as T or all as [q, u]"
            )
        maps[k] = seen.pixels.from_user(values) * (1 if unit_of(split) else factor)
    mask = cut_missing(maps.reshape(-1, seen.npix), seen.mask)
    _require_alike(maps, mask.values > 0)
    parts = [
        summed(w.astype(seen.dtype) * one for w, one in zip(row, maps, strict=False))
        for row in mixing(weights)
    ]
    del maps
    warn_about_map(parts[0], mask, masked_on_input)
    seen = seen.with_mask(mask)
    mean, *differences = (seen.observe(part, masked_on_input) for part in parts)
    return dataclasses.replace(mean, split_weights=weights, differences=tuple(differences))


def count_splits(splits: Any) -> int:
    if not hasattr(splits, "__len__") or not all(hasattr(one, "__len__") for one in splits[:2]):
        raise ValueError("splits are a list of maps, such as [map_a, map_b]")
    return whole_number(len(splits), "the number of splits", 2, MAX_SPLITS)


def observe_any(seen: Observation, maps: Any, masked_on_input: bool = False) -> Observation:
    """Of plain maps; or of splits, if the observation is one of splits."""
    if seen.split_weights is not None and holds_splits(
        maps, len(seen.polarisation.modes), len(seen.pixels.shape)
    ):
        return observe_splits(seen, maps, seen.split_weights, masked_on_input)
    return seen.with_maps(maps, masked_on_input)


def splits_of(seen: Observation) -> list[Observation]:
    if seen.split_weights is None or not seen.differences:
        return []
    parts = [part.unweighted_maps("splitting") for part in (seen, *seen.differences)]
    return [seen.observe(one.astype(seen.dtype)) for one in unmixed(seen.split_weights, parts)]


def require_splits(built: Observation, seen: Observation, what: str) -> None:
    """Refuse a field whose splits are not as many as those that `what` was built on."""
    assert built.split_weights is not None
    if len(seen.differences) + 1 != (count := len(built.split_weights)):
        raise ValueError(
            f"this {what} measures the noise from {count} splits, and the field has "
            f"{len(seen.differences) + 1 if seen.differences else 'none'}: give it {count} splits, "
            "or build one with noise="
        )


def split_noise_bias(seen: Observation) -> Array:
    """The pseudo-spectra of the mean, less the mean cross-spectra of the splits."""
    assert seen.split_weights is not None
    form = -cross_form(seen.split_weights)
    form[0, 0] = 0
    return by_form(form, [part.alms() for part in (seen, *seen.differences)], all_spectra)
