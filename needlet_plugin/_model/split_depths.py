"""The relative depths of splits, as their maps show them.

Errors, skewness and kurtosis rest on differences of splits that are independent of their mean.
That holds only for weights that are the inverse of each split's noise at every scale and place,
and no user's weights are. With weights w_k, the product of split k and its offset from the others
has that split's noise variance N_k as its mean, and no sky. The weights are right if w_k N_k is
the same for all. Its relative excess is called the *imbalance* here, and is measured and undone.
"""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.observation import Observation
from .._core.splits import distinct_pairs, mean_weights, mixing, parts_of, unmixed
from .._sphere.alm import FWHM_PER_SIGMA, alm_lmax, cross_spectrum, filter_alm, gaussian_beam
from .._sphere.grids import Grid
from .._sphere.harmonics import adjoint, synthesis
from .._support.types import Array, summed

_SURE = 4.0  # in sigma: weights stay as they are unless the maps are this sure that they are wrong
_LEAST = 0.1  # about the error of w_k N_k over its mean, below which it cannot be told from zero
_MARGIN = 1.5  # a multipole of the imbalance counts only beyond this many times its chance power


def _weighted_noise(weights: Any, parts: Sequence[Array]) -> tuple[list[Array], Array]:
    """Products whose means are each split's w_k N_k; and one whose mean is the same for all."""
    splits = unmixed(weights, parts)
    each = [w / (1 - w) * one * (one - parts[0]) for w, one in zip(weights, splits, strict=True)]
    return each, summed(map(np.square, parts[1:])) / (len(parts) - 1)


def _beyond_chance(chi2: float, dof: float) -> float:
    """The share of a fit that is kept: it rises smoothly from 0, where chance explains the fit."""
    chance = dof + _SURE * math.sqrt(2 * dof)
    return 1 - (chance / max(chi2, chance)) ** 2


@dataclass(frozen=True, eq=False)
class SplitDepths:
    """What the pixels of one field with constant weights show, as smooth maps."""

    mean_weights: Array  # (n_splits, 1)
    imbalance: Array | None  # its alms, if it is more than chance
    certainty: float  # of that, from 0 to 1

    def _on(self, alms: Array, grid: Grid, top: int, nthreads: int) -> Array:
        """Averaged over the square of a needlet that ends at the multipole `top`."""
        beam = gaussian_beam(FWHM_PER_SIGMA / top, alm_lmax(alms))
        return synthesis(filter_alm(alms, beam).astype(np.complex64), grid, nthreads)[:, 0]

    def balance(
        self, parts: Array, grid: Grid, measure: Array, shape: Array, nthreads: int
    ) -> tuple[Array, Array]:
        """One scale's mean and differences, mixed again so that they are independent; and the
        weights that do this.

        `measure` is each point's share of the sky, and `shape` the spectrum of the squared
        correlation of the coefficients. Noise of several kinds is uneven in other ways at this
        scale than in the pixels, so what is left is fitted to a constant and to the smooth map.
        """
        top, count = len(shape) // 2, len(parts)
        weights, imbalance = self.mean_weights.astype(np.float32), np.zeros((count, 1), np.float32)
        if self.imbalance is not None:
            imbalance = self._on(self.imbalance, grid, top, nthreads)
        each, common = _weighted_noise(weights, list(parts))
        density = measure**2 / grid.per_point(grid.area.astype(np.float32))
        factors = []
        for noise, known in zip(each, imbalance, strict=True):
            rest = noise - (1 + known) * common
            rows = np.array([np.ones_like(rest), *[known] * (len(known) > 1)])
            sums = rows @ (measure * rest)
            cov = shape[0] * (rows * (density * rest**2)) @ rows.T
            chi2 = sums @ np.linalg.lstsq(cov, sums, 1e-6)[0]
            share = max(self.certainty, _beyond_chance(chi2, len(rows)))
            fit = np.linalg.lstsq((rows * (measure * common)) @ rows.T, sums, 1e-6)[0]
            factors.append(1 + known + share * fit @ rows if share else 1 + known)
        if all(factor.size == 1 for factor in factors):
            return parts, weights
        better = weights / np.maximum(np.broadcast_arrays(*factors), _LEAST)
        better /= better.sum(axis=0)
        return self.remixed(parts, better), better

    def noise_terms(
        self, parts: Array, grid: Grid, measure: Array, shape: Array, nthreads: int
    ) -> Array:
        """For each difference, a map of mean zero that scatters as the noise makes half the
        product of distinct splits scatter. The arguments are those of `balance`."""
        parts, best = self.balance(parts, grid, measure, shape, nthreads)
        excess = product_excess(self.mean_weights, best, noise_share(parts, measure))
        return parts[0] * parts[1:] * np.sqrt(excess)

    def remixed(self, parts: Array, weights: Array) -> Array:
        """The mean and the differences that the same splits have with other `weights`."""
        splits = unmixed(self.mean_weights.astype(np.float32), list(parts))
        return np.array([summed(map(np.multiply, row, splits)) for row in mixing(weights)])


def noise_share(parts: Array, measure: Array) -> float:
    """Of the variance of the mean, which comes before the differences."""
    mean, *differences = np.square(parts) @ measure
    return min(1.0, float(np.mean(differences) / mean))


def product_excess(weights: Array, best: Array, share: float) -> Array:
    """What noise adds to the variance of the mean product of distinct splits, over what it would
    add if they were equally deep. `weights` are the product's, and `best` those of least variance,
    with which noise is this `share` of the variance.

    With N_k = N / best_k, shares p_kl of the products and a_k = sum_l p_kl, noise adds
    4 S sum a_k**2 N_k + 2 sum p_kl**2 N_k N_l.
    """
    pairs, inverse = distinct_pairs(weights, weights).astype(np.float32), 1 / best
    with_sky = 4 * (1 - share) * pairs.sum(axis=1) ** 2 @ inverse
    alone = 2 * share * (inverse * (pairs**2 @ inverse)).sum(axis=0)
    even = 4 * (1 - share) + 2 * share * len(pairs) / (len(pairs) - 1)
    return (with_sky + alone) / np.float32(even)


def split_depths(seen: Observation) -> SplitDepths:
    """The field keeps them."""
    return seen.cache(_split_depths, seen)


def _split_depths(seen: Observation) -> SplitDepths:
    """From the second differences of neighbouring pixels, which hold the finest multipoles.

    An error e in the imbalance biases the kurtosis of M modes by about e**2 sqrt(M) sigma. So the
    smoothing takes in 4 sqrt(M) modes, which keeps the bias from chance errors near 0.1 sigma.
    """
    assert seen.split_weights is not None
    pixels, threads, kept = seen.pixels, seen.nthreads, seen.mask.values > 0
    kept = kept & np.roll(kept, 1) & np.roll(kept, -1)
    share, weights = max(pixels.mean(kept), 1e-9), seen.split_weights.astype(np.float32)
    sigma = math.sqrt(4 * share / math.sqrt(max(kept.sum(), 2) / 2))
    beam = gaussian_beam(sigma * FWHM_PER_SIGMA, lmax := math.ceil(3.5 / sigma))
    cells = pixels.coarser(lmax)

    def curvature(part: Observation) -> Array:
        if part.maps is not None and not part.spin:  # a dipole curves along the short polar rings
            maps = part.mask.weighting().without_dipole(part.maps, threads)
            part = dataclasses.replace(part, maps=maps)
        maps = part.unweighted_maps("measuring the noise")
        return (np.roll(maps, 1, axis=1) + np.roll(maps, -1, axis=1) - 2 * maps) * kept

    def in_cells(maps: Iterable[Array]) -> Array:
        return np.array([pixels.resample(one, cells) for one in maps], float)

    def alms(maps: Array) -> Array:
        return adjoint(maps[:, None], cells.grid, lmax, threads)

    def smooth(maps: Array) -> Array:
        return synthesis(filter_alm(alms(maps), beam), cells.grid, threads)[:, 0]

    each, common = _weighted_noise(weights, [curvature(part) for part in parts_of(seen)])
    inside, common = in_cells([kept, common.sum(axis=0)])
    excess = in_cells([one.sum(axis=0) for one in each]) - common
    level = smooth(common[None])[0]
    level = np.maximum(level, 1e-4 * level.max() + 1e-300)
    imbalance = np.clip(smooth(excess) / level, -1, len(weights) - 1)
    # What the smoothing leaves in each cell says what spectrum chance alone would give.
    area = cells.mean(np.broadcast_to(cells.areas, len(level)), inside + 1e-30)
    chance = area * cells.mean(np.square((excess - imbalance * common) / level).mean(axis=0))
    size = cells.mean(np.square(imbalance).mean(axis=0), inside + 1e-30) * share
    dof = max(1.0, 2 * share / sigma**2)
    certainty = _beyond_chance(dof * size * 4 * np.pi * sigma**2 / max(chance, 1e-300), dof)
    found = np.mean([cross_spectrum(alm, alm) for alm in alms(excess / level)[:, 0]], axis=0)
    wiener = certainty * np.maximum(1 - _MARGIN * chance / np.maximum(found, 1e-300), 0)
    smooth_imbalance = filter_alm(alms(imbalance), wiener) if certainty else None
    return SplitDepths(mean_weights(seen), smooth_imbalance, certainty)
