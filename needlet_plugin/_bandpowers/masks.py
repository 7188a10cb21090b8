"""The spectra of two fields' masks that coupling and covariance need."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core.mask import Mask
from .._sphere.alm import cross_spectrum
from .._sphere.grids import healpix_grid
from .._sphere.harmonics import adjoint
from .._support.types import Array


@dataclass(frozen=True, eq=False)
class CovarianceSpectra:
    """For masks u and v: what the covariance needs beyond their cross-spectrum."""

    first: Array  # u x u
    second: Array  # v x v
    squares: Array  # u**2 x v**2
    products: Array  # uv x uv
    means: Array  # of u**2, uv and v**2


def mask_spectrum(u: Mask, v: Mask) -> Array:
    if u.weights is None and v.weights is None:
        return np.array([4 * np.pi])
    return cross_spectrum(u.alm, v.alm)


def require_overlap(u: Mask, v: Mask) -> None:
    if u is v or u.weights is None or v.weights is None:
        return
    if not np.einsum("i,i", u.weights, v.weights) > 0:
        raise ValueError(
            "the two fields' masks do not overlap, so they have no cross-spectrum: "
            "use fields that share some sky"
        )


def _product_alm(u: Mask, v: Mask) -> Array:
    factors = [mask.weights for mask in (u, v) if mask.weights is not None]
    if not factors:
        return np.array([np.sqrt(4 * np.pi) + 0j])
    product = functools.reduce(np.multiply, factors)
    return adjoint(product[None], healpix_grid(u.nside), min(u.lmax, v.lmax), u.nthreads)[0]


def _covariance_spectra(u: Mask, v: Mask) -> CovarianceSpectra:
    uv = _product_alm(u, v)
    uu, vv = (uv, uv) if u is v else (_product_alm(u, u), _product_alm(v, v))
    return CovarianceSpectra(
        mask_spectrum(u, u),
        mask_spectrum(v, v),
        cross_spectrum(uu, vv),
        cross_spectrum(uv, uv),
        np.array([uu[0], uv[0], vv[0]]).real / np.sqrt(4 * np.pi),
    )


def deferred_spectra(u: Mask, v: Mask) -> Callable[[], CovarianceSpectra]:
    """They cost more than the workspace itself, so they wait until a covariance is asked for."""
    return functools.partial(_covariance_spectra, u, v)
