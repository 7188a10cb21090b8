"""NaMaster's bins, or a list of edges, in place of a needlet bank."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core.bank import NeedletBank, bank_of_bins, require_bank
from ..._sphere.alm import mode_density
from ..._support.types import Array


def _of_nmt(bins: Any) -> tuple[Array, Array]:
    """A bin's weight of each C_l, and the C_l that it takes one unit of band power to be."""
    factors = bins.unbin_cell(np.ones(bins.get_n_bands()))
    weights = np.zeros((bins.get_n_bands(), bins.lmax + 1))
    basis = np.zeros_like(weights)
    for b, (row, shape) in enumerate(zip(weights, basis, strict=True)):
        ells = bins.get_ell_list(b)
        shape[ells] = factors[ells]
        with np.errstate(divide="ignore"):
            row[ells] = bins.get_weight_list(b) * np.where(
                np.isfinite(shape[ells]), 1 / shape[ells], 0
            )
    return weights, np.where(np.isfinite(basis), basis, 0)


def _of_edges(edges: Array, lmax: int) -> tuple[Array, Array]:
    if len(edges) < 2 or (edges % 1).any() or (np.diff(edges) <= 0).any() or edges[0] < 0:
        raise ValueError("the edges of bins are rising whole numbers, such as [2, 10, 20, 40]")
    if edges[-1] > lmax + 1:
        raise ValueError(f"the last bin ends above the fields' lmax ({lmax}): lower its edge")
    ell = np.arange(max(edges[-1], 3))
    basis = 1.0 * (ell >= edges[:-1, None]) * (ell < edges[1:, None])
    return basis / basis.sum(axis=1, keepdims=True), basis


def bands_of(given: Any, lmax: int) -> NeedletBank:
    """What band powers are made with: a bank; or bins, as a bank of top-hats."""
    if hasattr(given, "get_weight_list"):
        weights, basis = _of_nmt(given)
    elif isinstance(given, Sequence | np.ndarray) and np.ndim(given) == 1:
        weights, basis = _of_edges(np.asarray(given, float), lmax)
    else:
        return require_bank(given, lmax)
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any(axis=1).all()):
        raise ValueError("each bin needs weights that are finite, not negative and not all zero")
    return require_bank(
        bank_of_bins(np.sqrt(weights / mode_density(weights.shape[1] - 1)), basis), lmax
    )
