"""A smooth spectrum fitted to the map itself, for tests that are given no model."""

import numpy as np

from .._core.mask import Mask
from .._core.observation import Observation
from .._sphere.alm import cross_spectrum, mode_density
from .._sphere.coupling import Coupling
from .._sphere.harmonics import adjoint
from .._support.types import Array

_STEPS = 40


def own_spectra(field: Observation, mask: Mask, alm: Array) -> tuple[Array, Array]:
    """Smooth spectra that the mask would turn into those of `alm`, and what it makes of them.

    The second is over the mask's mean square, so where it exceeds the first the excess is power
    that the mask has moved there.
    """
    return smooth_spectra(field, mask, np.array([cross_spectrum(a, a) for a in alm]))


def smooth_spectra(field: Observation, mask: Mask, measured: Array) -> tuple[Array, Array]:
    """`own_spectra`, from the pseudo-spectrum of each mode."""
    lmax = min(field.lmax, field.pixels.lmax)
    measured = measured[:, 2 : lmax + 1]
    if not (measured.max(axis=1) > 0).all():
        raise ValueError("the map has no power at l >= 2, so it has no spectrum: check the map")
    measured = np.maximum(measured, 1e-30 * measured.max())

    mask_spectrum = np.array([4 * np.pi])
    if mask.weights is not None:
        mask_alm = adjoint(mask.weights[None], mask.grid, lmax, mask.nthreads)[0]
        mask_spectrum = cross_spectrum(mask_alm, mask_alm) / mask.peak**2
    mean_square = (mask_spectrum * mode_density(len(mask_spectrum) - 1)).sum()
    coupling = Coupling(mask_spectrum, lmax, field.polarisation, field.polarisation)
    autos = [0, -1] if field.spin else [0]

    # log C_l is linear between knots about 15% apart. Each step rescales every knot by the mean
    # of measured over predicted power around it.
    ell, knots = np.arange(2, lmax + 1), [2]
    while knots[-1] < lmax:
        step = max(4, round(0.15 * knots[-1]))
        knots.append(knots[-1] + step if knots[-1] + 1.5 * step < lmax else lmax)
    hats = np.array([np.interp(ell, knots, row) for row in np.eye(len(knots))])
    average = hats * (2 * ell + 1) / (hats @ (2 * ell + 1))[:, None]
    levels = np.log(measured / mean_square) @ average.T
    cl = np.zeros((len(coupling.names), lmax + 1))
    for _ in range(_STEPS):
        cl[autos, 2:] = np.exp(levels @ hats)
        masked = coupling.apply(cl)[autos]
        predicted = np.maximum(masked[:, 2:], 1e-14 * masked.max())
        levels += np.log((measured / predicted) @ average.T)

    return cl[autos], masked / mean_square


def without_leak(seen: Observation) -> Array:
    """Smooth auto-spectra, shape (n_cls, lmax+1), that the mask would turn into the map's own."""
    autos = own_spectra(seen, seen.mask, seen.alms() / seen.mask.peak)[0]
    return np.einsum("ab,al->abl", np.eye(len(autos)), autos).reshape(len(autos) ** 2, -1)


def nearest_valid(covariance: Array) -> Array:
    """Measured spectra, with their correlations shrunk until they are possible."""
    sigma = np.sqrt(np.einsum("aal->la", covariance))
    outer, identity = sigma[:, :, None] * sigma[:, None], np.eye(sigma.shape[1])
    cross = np.moveaxis(covariance, -1, 0) / np.where(outer > 0, outer, 1) * (1 - identity)
    shrink = np.maximum(1, -np.linalg.eigvalsh(cross)[:, :1, None])
    return np.moveaxis((identity + cross / shrink) * outer, 0, -1)
