"""Channels with different footprints: each place uses those that see it.

Each set of channels has its own weights, on the sky that all of them see. A scale passes smoothly
from one set's weights to the next, well inside the smaller footprint. Every set keeps the preserved
component whole, so any blend of them does too, and there is no seam.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._core.mask import Mask
from .._sphere.alm import FWHM_PER_SIGMA, alm_lmax, filter_alm, gaussian_beam
from .._sphere.grids import Grid, gauss_grid
from .._sphere.harmonics import adjoint, synthesis
from .._sphere.pixelisation import Pixelisation
from .._support.types import Array
from .weights import ScaleWeights, scale_weights

_MOST_SETS = 8
_WIDTH = 5.0  # the sigma of a blend, times the scale's highest multipole
_MARGIN = 3.0  # its middle lies this many sigma inside a footprint


@dataclass(frozen=True, eq=False)
class Region:
    channels: Array  # their positions
    seen: Array  # the pixels that all of them see


def regions_of(covers: Array, needed: int) -> list[Region]:
    """The commonest sets of at least `needed` channels, the largest set first."""
    codes = np.zeros(covers.shape[1], np.uint64)
    for k, cover in enumerate(covers):
        codes[cover] |= np.uint64(1 << k)
    codes, counts = np.unique(codes, return_counts=True)
    sets = [
        np.flatnonzero([int(code) >> k & 1 for k in range(len(covers))])
        for code in codes[np.argsort(-counts)]
    ]
    sets = [some for some in sets if len(some) >= needed][:_MOST_SETS]
    if not sets:
        raise ValueError(f"no pixel is seen by {needed} channels: add some, or deproject less")
    return [
        Region(some, np.logical_and.reduce(covers[some]))
        for some in sorted(sets, key=len, reverse=True)
    ]


def _inner(region: Region, mask: Mask, cells: Pixelisation, margin: float) -> Array:
    """The cells that are clear of the sky which other channels see, and these do not."""
    kept = mask.pixels.resample(region.seen | (mask.values == 0), cells) > 0.5
    if kept.any() and not kept.all():
        for near, _ in list(cells.near_edge(kept, min(margin, 3.0), mask.nthreads)):
            kept[near] = False
    return kept


def _shares(
    seen: Sequence[Array],
    inner: Sequence[Array],
    cells: Pixelisation,
    beam: Array,
    grid: Grid,
    threads: int,
) -> Array:
    """How much each region's weights count at each point. They add up to 1."""
    alms = adjoint(np.array([*seen, *inner], float)[:, None], cells.grid, len(beam) - 1, threads)
    covered, clear = np.split(
        np.clip(synthesis(filter_alm(alms, beam), grid, threads)[:, 0], 0, 1), 2
    )
    left = np.cumprod([np.ones(grid.size), *(1 - clear)], axis=0)
    # Where no set is clear of its edge, the best covered one takes over.
    nearest = (covered + 1e-3 * covered.mean(axis=1, keepdims=True)) ** 16
    return left[:-1] * clear + left[-1] * nearest / nearest.sum(axis=0)


def tapered(window: Array) -> Array:
    """A window that is cut at lmax would spread a filled edge over the whole covariance."""
    left = 1 - np.arange(len(window)) / len(window)
    return window * np.sin(np.pi / 2 * np.clip(4 * left, 0, 1)) ** 2


def blended_weights(
    alms: Array,
    used: Array,
    window: Array,
    responses: Array,
    mask: Mask,
    tolerance: float,
    regions: Sequence[Region],
) -> list[ScaleWeights]:
    """As `scale_weights`, for channels that see different regions."""
    parts, kept, inner, top = [], [], [], len(window) - 1
    sigma = _WIDTH / top
    beam = gaussian_beam(sigma * FWHM_PER_SIGMA, math.ceil(4.5 / sigma))
    cells = mask.pixels.coarser(2 * len(beam))
    # No patch knows the sky's lowest multipoles.
    margin = 3.0 if abs(window[2]) > 0.3 * np.abs(window).max() else _MARGIN * sigma
    for region in regions:
        own = np.flatnonzero(np.isin(used, region.channels))
        if (
            len(own)
            and np.linalg.matrix_rank(responses[own] / np.abs(responses).max(axis=0))
            == responses.shape[1]
        ):
            # Near its edge a channel is filled, which the covariance would take for noise.
            inner.append(_inner(region, mask, cells, margin))
            whole = mask.values * region.seen
            clear = whole * cells.resample(inner[-1], mask.pixels)
            inside = mask.with_weights(clear if clear.sum() > 0.02 * whole.sum() else whole)
            parts.append(
                scale_weights(alms[:, own], own, tapered(window), responses[own], inside, tolerance)
            )
            kept.append(region)
    if not np.any([region.seen for region in kept], axis=0).all(where=mask.values > 0):
        raise ValueError(
            f"on part of the sky too few channels resolve l = {top}: use a wider beam or a "
            "lower lmax, or mask that part"
        )
    lmax = len(beam) - 1 + max(alm_lmax(part[0].alms) for part in parts)
    grid, threads = gauss_grid(2 * lmax + 2, exact=True), mask.nthreads
    seen = [mask.pixels.resample(region.seen, cells) for region in kept]
    shares = _shares(seen, inner, cells, beam, grid, threads)
    return [_blend(mode, shares, used, grid, lmax, threads) for mode in zip(*parts, strict=True)]


def _blend(
    parts: Sequence[ScaleWeights], shares: Array, used: Array, grid: Grid, lmax: int, threads: int
) -> ScaleWeights:
    total = np.zeros((len(used) + 2, grid.size))
    for part, share in zip(parts, shares, strict=True):
        assert part.leverage is not None
        for rows, own in ((part.used, part.alms), ([-2, -1], part.leverage)):
            total[rows] += share * synthesis(own[:, None], grid, threads)[:, 0]
    blend = adjoint(total[:, None], grid, lmax, threads)[:, 0]
    counted = [
        part for part, share in zip(parts, shares, strict=True) if share.max() > 0.5
    ] or parts
    return ScaleWeights(
        used, blend[:-2], min(p.sigma for p in counted), max(p.loss for p in counted), blend[-2:]
    )
