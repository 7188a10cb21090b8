"""Undoing the mask's coupling between needlet scales."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from ..._core.bank import NeedletBank, bins_basis, power_weights
from ..._sphere.alm import to_length
from ..._support.types import Array

# The share of its power that the mask leaves to the worst combination of scales.
_WEAK, _SINGULAR = 0.02, 1e-9


@dataclass(frozen=True, eq=False)
class Decoupling:
    matrix: Array  # (n_cls, n_scales, n_cls, n_scales): from bank.power(pcl) to band powers
    independent: Array  # (n_scales,): scales whose windows span those of all the others
    n_weak: int  # this many of the coarsest scales cannot be told apart under the mask


def _independent(weights: Array) -> Array:
    """With a small B, several coarse windows hold the same one or two multipoles."""
    sizes = np.abs(weights).max(axis=1)
    filled = np.flatnonzero(sizes)
    triangle, order = qr((weights[filled] / sizes[filled, None]).T, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > 1e-6)
    return np.isin(np.arange(len(weights)), filled[order[:rank]])


def _project(rows: Array, basis: Array) -> Array:
    """The response of each row to each basis spectrum, as a square matrix."""
    size = rows.shape[0] * rows.shape[1]
    return np.einsum("aibl,kl->aibk", rows, basis).reshape(size, size)


def _solve(matrix: Array, right: Array) -> Array:
    """``inv(matrix) @ right``, for a matrix whose diagonal spans many decades."""
    scale = np.abs(np.diag(matrix)) ** -0.5
    return scale[:, None] * np.linalg.solve(matrix * np.outer(scale, scale), scale[:, None] * right)


def _retention(rows: Array, weights: Array, basis: Array, merged: int) -> float:
    """The least eigenvalue of the coupling over the full sky's, with the first scales as one."""
    merge = np.eye(len(weights))[merged:]
    merge[0, :merged] = 1
    weights, basis = merge @ weights, merge @ basis
    keep = _independent(weights)
    full_sky = np.kron(np.eye(len(rows)), weights[keep] @ basis[keep].T)
    masked = _project(np.einsum("ki,aibl->akbl", merge[keep], rows), basis[keep])
    return float(np.abs(np.linalg.eigvals(_solve(full_sky, masked))).min())


def decoupling(
    bank: NeedletBank, rows: Array, beam: Array, lowest: int, mean_weight: float
) -> Decoupling:
    """Solve in the basis b_j**2, scaled to give `bank.bin_cell` on the full sky with no beam.

    `rows` is the coupling matrix summed with the weights of `bank.power`, without the beam.
    Spin-2 spectra start at the multipole `lowest`.
    """
    n_cls, lmax = len(rows), rows.shape[-1] - 1
    present = np.arange(lmax + 1) >= lowest
    all_weights, squares = to_length(power_weights(bank), lmax), to_length(bank.windows**2, lmax)
    weights, basis = all_weights * present, squares * present / np.maximum(squares.sum(0), 1e-300)

    sums = all_weights.sum(axis=1)
    if (bins := bins_basis(bank)) is not None:  # NaMaster's own solution
        basis, sums = to_length(bins, lmax) * present, (weights * to_length(bins, lmax)).sum(axis=1)
        sums = np.where(sums > 0, sums, 1)
    retention = _retention(rows / mean_weight, weights, basis, 0)
    n_weak = 0
    if retention < _WEAK:
        merges = range(1, len(bank), 1 + len(bank) // 32)
        enough = (k for k in merges if _retention(rows / mean_weight, weights, basis, k) >= _WEAK)
        n_weak = next(enough, len(bank) - 1) + 1
    if retention < _SINGULAR:
        raise ValueError(small_mask_message(bank, n_weak))

    keep = _independent(weights)
    response = _project(rows[:, keep] * beam, basis[keep])
    if not (np.abs(np.diag(response)) > 1e-250).all():
        raise ValueError(
            "the beams vanish over a whole scale, so it cannot be recovered: lower lmax"
        )
    average = np.kron(np.eye(n_cls), weights @ basis[keep].T / sums[:, None])
    matrix = np.zeros((n_cls, len(bank), n_cls, len(bank)))
    matrix[..., keep] = _solve(response.T, average.T).T.reshape(n_cls, len(bank), n_cls, -1)
    return Decoupling(matrix, keep, n_weak)


def small_mask_message(bank: NeedletBank, n_weak: int) -> str:
    j = bank.j[n_weak - 1]
    if bins_basis(bank) is not None:
        return (
            f"the mask is too small to tell the bins up to l = {bank.ell_ranges[n_weak - 1, 1]} "
            "apart, so their band powers would be amplified noise: use wider bins"
        )
    return (
        f"the mask is too small to decouple the coarsest scales (j <= {j}), whose band powers "
        f"would be amplified noise: use bank.merge_coarse({j}) (--merge-coarse {j})"
    )
