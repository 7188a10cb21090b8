"""The Gaussian covariance of needlet powers, in the narrow-kernel approximation."""

import functools
import itertools

import numpy as np

from .._sphere.coupling import Coupling
from .._support.types import Array
from .masks import CovarianceSpectra


def effective_spectra(
    coupling: Coupling, masks: CovarianceSpectra, observed: list[Array]
) -> list[Array]:
    """The spectra 11, 12 and 22 as the masks leave them, over the mean of the masks' product."""
    first, second = coupling.fields
    couplings = [
        Coupling(masks.first, coupling.lmax, first, first),
        coupling,
        Coupling(masks.second, coupling.lmax, second, second),
    ]
    return [c.apply(cl) / m for c, cl, m in zip(couplings, observed, masks.means, strict=True)]


def coupled_covariance(weights: Array, masks: CovarianceSpectra, spectra: list[Array]) -> Array:
    """The covariance of pseudo-spectra summed with `weights`: (n_cls, n_bins, n_cls, n_bins).

    `spectra` come from `effective_spectra`. They hold the leak between E and B already, so
    every mode takes the scalar kernel.
    """
    lmax = weights.shape[1] - 1
    n1, n2 = (round(len(spectra[k]) ** 0.5) for k in (0, 2))
    s11, s12, s22 = (
        cl.reshape(*shape, -1)
        for cl, shape in zip(spectra, [(n1, n1), (n1, n2), (n2, n2)], strict=True)
    )
    squares, products = Coupling(masks.squares, lmax), Coupling(masks.products, lmax)

    def smeared(kernel: Coupling, cl: Array) -> Array:
        return kernel.binned(weights * cl)[0, :, 0] / (2 * np.arange(lmax + 1) + 1)

    by_squares = functools.cache(lambda a, c: smeared(squares, s11[a, c]))
    by_products = functools.cache(lambda a, d: smeared(products, s12[a, d]))
    pairs = list(itertools.product(range(n1), range(n2)))
    cov = np.zeros((len(pairs), len(weights), len(pairs), len(weights)))
    for (x, (a, b)), (y, (c, d)) in itertools.product(enumerate(pairs), repeat=2):
        block = by_squares(a, c) @ (weights * s22[b, d]).T
        block += by_products(a, d) @ (weights * s12[c, b]).T
        cov[x, :, y] = (block + block.T) / 2
    return cov
