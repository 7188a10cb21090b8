"""Smooth spectra from the maps themselves, for a covariance that has no model."""

import numpy as np

from ..._core.observation import Observation
from ..._model.own_spectrum import own_spectra
from ..._support.types import Array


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
