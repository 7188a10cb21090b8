"""Sums over triangles of multipoles, as integrals over one angle.

Write F(mu) = sum_l (2l+1)/(4 pi) f_l P_l(mu). The integral over the sphere of three filtered maps
then has a mean and a covariance that are integrals of products of three such functions, with no
3j symbols. A mask multiplies the integrand by its own correlation function.
"""

import functools
import itertools

import numpy as np

from .._core.bank import NeedletBank
from .._sphere.alm import mode_density
from .._sphere.grids import gauss_nodes
from .._sphere.legendre import to_angle
from .._sphere.threads import matrix_threads
from .._support.limits import check_memory
from .._support.types import Array, summed
from .shapes import Terms

MAX_TRIPLES = 12_000  # their covariance takes 1.2 GB, and fitting needs it twice over

_ORDERS = list(itertools.permutations(range(3)))


def default_bank(lmax: int) -> NeedletBank:
    """Cosine bands that widen up to l = 64, and are 48 wide from there."""
    peaks = [ell for ell in (2, 4, 7, 11, 16, 23, 33, 46) if ell < 0.85 * lmax]
    return NeedletBank.cosine([*peaks, *range(64, lmax - 16, 48), lmax])


def triangles(filters: Array) -> Array:
    """The positions a <= b <= c of the scales whose multipoles can form a triangle."""
    ranges = np.array([np.flatnonzero(row)[[0, -1]] for row in filters])
    a, b, c = np.nonzero(
        np.triu(np.ones((len(ranges),) * 2, bool))[:, :, None]
        & np.triu(np.ones((len(ranges),) * 2, bool))
    )
    low, high = ranges[[a, b, c], 0], ranges[[a, b, c], 1]
    closes = (low + high <= high.sum(axis=0)).all(axis=0)
    if (count := int(closes.sum())) > MAX_TRIPLES:
        raise ValueError(
            f"this bank has {count} triples of scales, above the limit of {MAX_TRIPLES}: "
            "use fewer, wider bands, or lower lmax"
        )
    check_memory(
        24.0 * count**2,
        f"the covariance of {count} triples",
        "use fewer, wider bands, or lower lmax",
    )
    return np.c_[a, b, c][closes]


class Products:
    """The correlation functions of all pairs of scales that overlap, at the nodes of a
    quadrature."""

    def __init__(self, bands: Array, mask_spectrum: Array) -> None:
        """`bands` are the windows u_a of maps whose spectrum is 1."""
        n, lmax = len(bands), bands.shape[1] - 1
        theta, weights = gauss_nodes(3 * lmax + len(mask_spectrum) - 1)
        a, b = np.nonzero(np.triu(bands @ bands.T != 0))
        check_memory(
            8.0 * len(a) ** 3,
            f"{len(a)} pairs of overlapping scales",
            "use a cosine bank, or fewer bands",
        )
        #: Which function a pair of scales has. The last is zero, for those that do not overlap.
        self.index = np.full((n, n), len(a))
        self.index[a, b] = self.index[b, a] = np.arange(len(a))
        self._xi = np.vstack([to_angle(bands[a] * bands[b], theta), 0 * theta])
        self._weights = 4 * np.pi * weights * to_angle(mask_spectrum, theta)

    @functools.cached_property
    def _of_three(self) -> Array:
        return np.array([(self._xi * (row * self._weights)) @ self._xi.T for row in self._xi])

    def of_two(self) -> Array:
        """Half the covariance of the scales' integrated squares."""
        return (self._xi**2 @ self._weights)[self.index]

    def covariance(self, left: Array, right: Array) -> Array:
        """Of the triples on the last axes of `left` and `right`, which broadcast."""
        places = [[self.index[left[..., i], right[..., k]] for k in range(3)] for i in range(3)]
        return summed(
            self._of_three[places[0][p], places[1][q], places[2][r]] for p, q, r in _ORDERS
        )

    def matrix(self, triples: Array) -> Array:
        out = np.empty((len(triples),) * 2)
        for start in range(0, len(triples), 128):
            out[start : start + 128] = self.covariance(triples[start : start + 128, None], triples)
        return out


def whole_sky_means(filters: Array, triples: Array, terms: Terms, nthreads: int) -> Array:
    """The mean integral of each triple, for a bispectrum with these terms seen through
    `filters`."""
    n, lmax = len(filters), filters.shape[1] - 1
    theta, weights = gauss_nodes(3 * lmax)
    ranges = [slice(*(np.flatnonzero(row)[[0, -1]] + np.array([0, 1]))) for row in filters]
    legendre = np.polynomial.legendre.legvander(np.cos(theta), lmax).T
    waves = [
        (row * mode_density(lmax))[part, None] * legendre[part]
        for row, part in zip(filters, ranges, strict=True)
    ]
    total, step = np.zeros((n, n, n)), max(1, 2**21 // (n * len(theta)))
    with matrix_threads(nthreads):
        for factors, *functions in terms:
            for start in range(0, len(factors), step):
                rows = slice(start, start + step)
                f, g, h = (
                    np.array(
                        [
                            (one[rows, part] @ wave).ravel()
                            for part, wave in zip(ranges, waves, strict=True)
                        ]
                    )
                    for one in functions
                )
                f *= np.outer(factors[rows], 4 * np.pi * weights).ravel()
                for part in range(0, f.shape[1], 2048):
                    x, y, z = (values[:, part : part + 2048] for values in (f, g, h))
                    total += np.array([(row * y) @ z.T for row in x])
    return summed(total[tuple(triples.T[list(order)])] for order in _ORDERS) / 6
