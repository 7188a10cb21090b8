"""HEALPix bookkeeping: resolution, ordering and resampling."""

import math

import ducc0
import numpy as np

from .._support.limits import check_nside
from .._support.types import Array
from .alm import alm_lmax
from .grids import Grid

UNSEEN = -1.6375e30

_CHUNK = 2**20


def nside_of(npix: int, what: str) -> int:
    nside = math.isqrt(npix // 12)
    if nside == 0 or 12 * nside**2 != npix:
        raise ValueError(
            f"{what} has {npix} pixels, which is not 12 * NSIDE**2: pass a full-sky HEALPix map"
        )
    return check_nside(nside)


def check_nestable(nside: int) -> None:
    if nside & (nside - 1):
        raise ValueError(
            f"NESTED ordering needs an NSIDE that is a power of 2, not {nside}: use RING"
        )


def power_of_two(at_least: float) -> int:
    return 1 << max(0, math.ceil(math.log2(max(at_least, 1))))


def reorder(maps: Array, *, to_nest: bool) -> Array:
    """A copy of RING maps in NESTED order, or the reverse."""
    npix = maps.shape[-1]
    nside = nside_of(npix, "the map")
    check_nestable(nside)
    base = ducc0.healpix.Healpix_Base(nside, "NEST")
    source = base.nest2ring if to_nest else base.ring2nest
    out = np.empty(maps.shape, maps.dtype)
    for start in range(0, npix, _CHUNK):
        stop = min(start + _CHUNK, npix)
        out[..., start:stop] = maps[..., source(np.arange(start, stop))]
    return out


def highest_around(values: Array) -> Array:
    """For each pixel of a small RING map, the largest of its own value and its neighbours'."""
    base = ducc0.healpix.Healpix_Base(nside_of(len(values), "the map"), "RING")
    neighbours = base.neighbors(np.arange(len(values)))
    return np.where(neighbours < 0, values[:, None], values[neighbours]).max(axis=1).clip(values)


def resample(values: Array, nside: int) -> Array:
    """A RING map at another NSIDE: the mean over each larger pixel, or the parent's value."""
    nside_in = nside_of(len(values), "the map")
    if nside_in == nside:
        return values.astype(np.float64, copy=False)
    if nside < nside_in == power_of_two(nside_in) and nside == power_of_two(nside):
        return _degraded(values, nside_in, nside)
    fine, coarse = (
        ducc0.healpix.Healpix_Base(n, "RING") for n in sorted((nside, nside_in), reverse=True)
    )
    out, counts = np.zeros(12 * nside**2), np.zeros(coarse.npix())
    for start in range(0, fine.npix(), _CHUNK):
        part = slice(start, min(start + _CHUNK, fine.npix()))
        parents = coarse.vec2pix(fine.pix2vec(np.arange(part.start, part.stop)))
        if nside > nside_in:
            out[part] = values[parents]
        else:
            low, high = parents.min(), parents.max() + 1
            out[low:high] += np.bincount(parents - low, values[part])
            counts[low:high] += np.bincount(parents - low)
    return out if nside > nside_in else out / counts


def _degraded(values: Array, nside_in: int, nside: int) -> Array:
    """In NESTED order a pixel's children follow one another, which is quicker than geometry."""
    base, children = ducc0.healpix.Healpix_Base(nside_in, "NEST"), (nside_in // nside) ** 2
    step, means = max(_CHUNK, children), []
    for start in range(0, len(values), step):
        part = values[base.nest2ring(np.arange(start, min(start + step, len(values))))]
        means.append(part.reshape(-1, children).mean(axis=1, dtype=np.float64))
    return reorder(np.concatenate(means), to_nest=False)


def sample(values: Array, grid: Grid) -> Array:
    """A RING map's value in the pixel that holds each point of `grid`."""
    base = ducc0.healpix.Healpix_Base(nside_of(len(values), "the map"), "RING")
    out = np.empty(grid.size, values.dtype)
    for tile in grid.tiles:
        angles = np.stack(np.broadcast_arrays(tile.theta[:, None], tile.phi), axis=-1)
        out[tile.points] = values[base.ang2pix(angles).ravel()]
    return out


def map_image(maps: Array, grid: Grid, which: int) -> Array:
    """One of eight copies of a sky on HEALPix pixels: turned about the pole by `which` quarters,
    and from 4 on also mirrored in the equator."""
    out, mirrored = np.empty_like(maps), which >= 4
    sources = grid.ringstart[::-1] if mirrored else grid.ringstart
    for start, source, size in zip(
        grid.ringstart.tolist(), sources.tolist(), grid.nphi.tolist(), strict=True
    ):
        shift = which % 4 * size // 4
        out[:, start + shift : start + size] = maps[:, source : source + size - shift]
        out[:, start : start + shift] = maps[:, source + size - shift : source + size]
    if mirrored:
        out[1:] *= -1
    return out


def image(maps: Array, alm: Array, grid: Grid, which: int) -> tuple[Array, Array]:
    """`map_image`, and its alms."""
    mirrored, lmax = which >= 4, alm_lmax(alm)
    # The phase of (l, m) depends on m and on the parity of l - m, so four rows hold them all.
    quarters = np.arange(4)[:, None] * which + 2 * mirrored * np.arange(lmax + 1)
    phases = np.array([1, -1j, -1, 1j], alm.dtype)[quarters & 3]
    alm = alm * np.concatenate([phases[m & 3, : lmax + 1 - m] for m in range(lmax + 1)])
    if mirrored:
        alm[1:] *= -1
    return map_image(maps, grid, which), alm


def reflected(maps: Array, alm: Array, grid: Grid) -> tuple[Array, Array]:
    """A sky on HEALPix pixels and its alms with longitude reversed, which no `image` does."""
    out, alm = np.empty_like(maps), alm.conj()
    for start, size, phi0 in zip(
        grid.ringstart.tolist(), grid.nphi.tolist(), grid.phi0.tolist(), strict=True
    ):
        first = start + (phi0 == 0)  # a pixel at longitude 0 stays where it is
        out[:, start] = maps[:, start]
        out[:, first : start + size] = maps[:, first : start + size][:, ::-1]
    out[1:] *= -1
    alm[1:] *= -1
    return out, alm


def pixels_at(nside: int, vectors: Array) -> Array:
    """The RING pixels that hold these directions."""
    return ducc0.healpix.Healpix_Base(nside, "RING").vec2pix(vectors)


def neighbours_by_ordering(nside: int, count: int, nest: bool) -> tuple[Array, Array]:
    """Pairs of neighbouring pixels in a RING copy of a user's map, shape (2, n): as they are, and
    as they would be had the map, which was taken as `nest`, been in the other ordering."""
    ring, nested = (ducc0.healpix.Healpix_Base(nside, name) for name in ("RING", "NEST"))
    pixels = np.arange(0, ring.npix(), ring.npix() // count | 1)
    pairs = np.array([np.repeat(pixels, 4), ring.neighbors(pixels)[:, ::2].ravel()])
    return pairs, nested.nest2ring(pairs) if nest else nested.ring2nest(pairs)


def without_discs(nside: int, nest: bool, theta: Array, phi: Array, radii: Array) -> Array:
    """A mask of ones, with zeros in these discs."""
    base, mask = (
        ducc0.healpix.Healpix_Base(nside, "NEST" if nest else "RING"),
        np.ones(12 * nside**2),
    )
    for centre, radius in zip(np.c_[theta, phi], radii, strict=True):
        mask[base.ang2pix(centre)] = 0
        for start, stop in base.query_disc(centre, radius):
            mask[start:stop] = 0
    return mask
