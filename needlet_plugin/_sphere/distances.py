"""How far each pixel is from a mask's edge."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import ducc0
import numpy as np

from .._support.types import Array
from .grids import healpix_grid
from .healpix import nside_of

_CHUNK = 2**20
_WORTH_A_THREAD = 2**16  # coordinates of points


def in_parts(pixels: Array) -> list[Array]:
    return np.array_split(pixels, 1 + len(pixels) // _CHUNK)


def _edge(kept: Array, base: Any) -> Array:
    """The cut pixels that have a kept neighbour."""
    padded = np.r_[kept, False]
    return np.concatenate(
        [cut[padded[base.neighbors(cut)].any(axis=1)] for cut in in_parts(np.flatnonzero(~kept))]
    )


def touched_by_discs(kept: Array, radius: float) -> Array:
    """The RING pixels whose stretch of their ring meets a disc about a pixel of the cut's edge."""
    base = ducc0.healpix.Healpix_Base(nside_of(len(kept), "the mask"), "RING")
    return _touched(base, _edge(kept, base), radius)


def _touched(base: Any, centres: Array, radius: float) -> Array:
    grid, steps = healpix_grid(base.nside()), np.zeros(base.npix() + 1, np.int32)
    theta, phi = base.pix2ang(centres).T
    first, last = (np.searchsorted(grid.theta, theta + side * radius) for side in (-1, 1))
    for offset in range((last - first).max(initial=0)):
        meets = first + offset < last
        ring, centre = first[meets] + offset, theta[meets]
        size, start, colatitude = grid.nphi[ring], grid.ringstart[ring], grid.theta[ring]
        cosine = (math.cos(radius) - np.cos(colatitude) * np.cos(centre)) / (
            np.sin(colatitude) * np.sin(centre)
        )
        half = np.arccos(np.clip(cosine, -1, 1))
        low, high = (
            np.floor(
                (phi[meets] + side * half - grid.phi0[ring]) * size / (2 * np.pi) + 0.5
            ).astype(int)
            for side in (-1, 1)
        )
        end = low % size + np.minimum(high - low + 1, size)
        # Each stretch adds 1 from its first pixel to its last, in two parts if it wraps around.
        ups, downs = [low % size, 0 * size], [np.minimum(end, size), np.maximum(end - size, 0)]
        np.add.at(steps, (start + ups).ravel(), np.int32(1))
        np.add.at(steps, (start + downs).ravel(), np.int32(-1))
    return np.cumsum(steps[:-1], dtype=np.int32) > 0


def chords_to(edge: Array, nthreads: int) -> Callable[[Array, float], Array]:
    """From points and an angle, to the chords to the nearest of `edge`; infinite beyond it."""
    from scipy.spatial import KDTree

    tree = KDTree(edge, compact_nodes=False)

    def chords(points: Array, angle: float) -> Array:
        bound = 2 * np.sin(min(angle, np.pi) / 2) * (1 + 1e-12)
        workers = min(nthreads, 1 + points.size // _WORTH_A_THREAD)
        return tree.query(points, distance_upper_bound=bound, workers=workers)[0]

    return chords


def near_edge(
    kept: Array, reach: float, nthreads: int, among: Array | bool
) -> Iterator[tuple[Array, Array]]:
    """`Pixelisation.near_edge`, for RING pixels."""
    nside = nside_of(len(kept), "the mask")
    base = ducc0.healpix.Healpix_Base(nside, "RING")
    if kept.all() or not kept.any():
        return
    chords = chords_to(base.pix2vec(edge := _edge(kept, base)), nthreads)
    kept = kept & among
    # Most of the sky is first ruled out: ring by ring, or by large pixels if that is quicker.
    if len(edge) * 3 * nside * reach < len(kept):
        maybe = in_parts(np.flatnonzero(kept & _touched(base, edge, reach + 1e-9)))
    else:
        coarse = ducc0.healpix.Healpix_Base(max(1, nside // 8), "RING")
        centres = coarse.pix2vec(np.arange(coarse.npix()))
        close = np.isfinite(chords(centres, reach + coarse.max_pixrad()))
        maybe = [p[close[coarse.vec2pix(base.pix2vec(p))]] for p in in_parts(np.flatnonzero(kept))]
    for pixels in maybe:
        found = chords(base.pix2vec(pixels), reach)
        yield pixels[np.isfinite(found)], found[np.isfinite(found)]
