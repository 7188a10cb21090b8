"""The Gaussian covariance of needlet powers, in the narrow-kernel approximation."""

import functools
import itertools

import numpy as np

from .._core.spectra import GivenSpectra, spectra_named
from .._sphere.alm import mode_density
from .._sphere.coupling import Coupling, spectrum_names
from .._support.types import Array
from .._support.warn import warn
from .chi_square import MIN_ELL
from .masks import CovarianceSpectra
from .pairing import Pairing

_LEAK = 0.05  # with more of BB's pseudo-power leaked from E, its analytic errors are doubtful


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


def observed_spectra(
    pairing: Pairing, cl_11: GivenSpectra, cl_12: GivenSpectra | None, cl_22: GivenSpectra | None
) -> list[Array]:
    first, second = pairing.polarisations
    if (cl_12 is None) != (cl_22 is None) or (cl_12 is None and first.spin != second.spin):
        raise ValueError("the covariance of a cross-spectrum needs cl_11, cl_12 and cl_22")
    given = {"cl_11": (cl_11, first, first), "cl_12": (cl_12, first, second)}
    given["cl_22"] = (cl_22, second, second)
    return [
        spectra_named(cl_11 if cl is None else cl, spectrum_names(a, b), what, pairing.lmax)
        for what, (cl, a, b) in given.items()
    ]


def quick_covariance(
    pairing: Pairing, observed: list[Array], coupled: bool
) -> tuple[Array, list[Array], bool]:
    """The covariance, the effective spectra behind it, and whether it is doubtful for B."""
    spectra = effective_spectra(pairing.coupling, pairing.masks, observed)
    if doubtful := _b_is_doubtful(pairing, observed, spectra):
        warn(
            "the analytic errors of spectra with B (BB, EB, TB) can be far too small "
            "here, since E leaks into B or the field is purified; TE and EE hold. For B, "
            "take the covariance of band powers of simulated skies (docs/band-powers.md)"
        )
    cov = coupled_covariance(pairing.weights, pairing.masks, spectra)
    if not coupled:
        cov = np.tensordot(
            np.tensordot(pairing.solved.matrix, cov, 2), pairing.solved.matrix, ((2, 3), (2, 3))
        )
    size = cov.shape[0] * cov.shape[1]
    matrix = cov.transpose(1, 0, 3, 2).reshape(size, size)
    return (matrix + matrix.T) / 2, spectra, doubtful


def _b_is_doubtful(pairing: Pairing, observed: list[Array], spectra: list[Array]) -> bool:
    """Whether the analytic covariance can fail for the spectra with B."""
    for field, true, masked, mask in zip(
        pairing.polarisations,
        observed[::2],
        spectra[::2],
        (pairing.masks.first, pairing.masks.second),
        strict=True,
    ):
        if not field.spin or len(mask) == 1:
            continue
        without_e = Coupling(mask, pairing.lmax, field, field).apply(true * [[0], [0], [0], [1]])
        own = pairing.weights @ without_e[3] / (mask @ mode_density(len(mask) - 1))
        leaky = own < (1 - _LEAK) * (pairing.weights @ masked[3])
        if any(field.pure) or leaky[pairing.testable(MIN_ELL, None)].any():
            return True
    return False
