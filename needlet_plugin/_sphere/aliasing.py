"""How a ring of HEALPix, which has only so many points, confuses the orders m of a field."""

import functools
from typing import Any

import numpy as np

from .._support.types import Array
from .grids import healpix_grid


def highest_orders(theta: Array, lmax: int) -> Array:
    """Higher orders than these are below round-off on their ring."""
    turning = lmax * np.sin(theta)
    return np.minimum(turning + 8 * np.cbrt(turning) + 8, lmax).astype(int)


@functools.lru_cache(maxsize=8)
def ring_aliasing(nside: int, lmax: int, mmax: int, dtype: np.dtype[Any]) -> Any:
    """The sparse matrix that does what a Fourier transform to each ring's points, and their
    quadrature, do. It acts on the real and imaginary parts of a field's sums by ring and order,
    up to `mmax`."""
    from scipy import sparse

    grid, orders, parts = healpix_grid(nside), np.arange(mmax + 1), []
    reach = np.minimum(highest_orders(grid.theta, lmax), mmax)
    most = int((2 * reach // grid.nphi).max())
    for turns in range(-most, most + 1):
        some = np.flatnonzero(abs(turns) * grid.nphi <= 2 * reach)[:, None]
        ring, m = np.nonzero(
            np.maximum(orders, abs(orders + turns * grid.nphi[some])) <= reach[some]
        )
        ring = some[ring, 0]
        alias, first = m + turns * grid.nphi[ring], ring * (mmax + 1)
        weight = (grid.area * grid.nphi * np.cos(turns * grid.nphi * grid.phi0))[ring]
        rows, columns = 2 * (first + m), 2 * (first + abs(alias))
        parts += [(weight, rows, columns), (weight * np.sign(alias), rows + 1, columns + 1)]
    values, *places = map(np.concatenate, zip(*parts, strict=True))
    size = 2 * len(grid.theta) * (mmax + 1)
    return sparse.csr_matrix((values.astype(dtype), tuple(places)), (size, size))
