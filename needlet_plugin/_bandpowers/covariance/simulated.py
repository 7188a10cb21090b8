"""The covariance of any band powers, from the cross-spectra of independent simulated skies.

A band power is a quadratic form p_a = s^T Q_a s of a sky s with covariance C. For two independent
skies, x_a = s^T Q_a s' is the same band power of their cross-spectrum, and

    Cov(p_a, p_b) = 2 Tr(Q_a C Q_b C) = 2 E[x_a x_b].

So n skies give about n**2 / 2 samples, not n, for any linear analysis.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._sphere.alm import alm_size, resized_alm, to_length
from ..._sphere.healpix import power_of_two
from ..._sphere.threads import matrix_threads
from ..._support.limits import check_memory
from ..._support.matrices import matrix_power
from ..._support.streams import Stream, generator
from ..._support.types import Array, Progress
from ..coupling.field_pair import Binning
from .skies import JointSky

_MEMORY = 2e9  # bytes of alms that are kept, to be crossed with later skies
_GROUP = 32  # skies in a group, if four groups fit
_MOST_GROUPS = 12  # kept at a time
_MOST_SKIES = 2048  # at an accuracy of 0.03
_COARSE = 0.4  # bands that end below this share of lmax are worth a quicker analysis
_FAR = 1.5  # ... if their errors are this far above the goal, since it starts from the first sky
_ALIKE = 0.1  # it may change their variances and correlations by this much
_COARSE_STAGE = "skies for the coarse bands"
_PAIRS_PER_ENTRY = 100  # so that the matrix's noise does not show in its inverse


@dataclass(frozen=True, eq=False)
class Simulated:
    """Entries run by binning, then by band, then by spectrum."""

    cov: Array
    error: Array  # the relative standard error of each sigma
    n_modes: Array  # each band power is as far from normal as a mean of this many squares
    n_skies: int


class _Group:
    """The alms of some skies, sorted by multipole: shape (n_skies * n_modes, 2 n_alm), real."""

    def __init__(self, skies: Iterable[list[Array]], size: int, n_modes: int, lmax: int) -> None:
        m, ell = np.triu_indices(lmax + 1)
        order = np.argsort(ell, kind="stable")
        factor = np.sqrt(np.where(m, 2, 1) / (2 * ell + 1))[order]
        values = np.empty((size, n_modes, len(order)), np.complex64)
        self.unit = np.ones(n_modes)  # keeps single precision in range
        for k, alms in enumerate(skies):
            rows = np.array([resized_alm(row, lmax)[order] for alm in alms for row in alm]) * factor
            if not k:
                self.unit = np.maximum(np.abs(rows).max(axis=1), 1e-300)
            values[k] = rows / self.unit[:, None]
        self.size, self.values = size, values.view(np.float32).reshape(size * n_modes, -1)


def _crossed(a: _Group, b: _Group, sky: JointSky, binnings: Sequence[Binning], lmax: int) -> Array:
    """x for every sky of one group with every sky of another: shape (n_entries, size, size)."""
    weights = np.vstack([to_length(one.weights, lmax) for one in binnings])
    binned = np.zeros((len(weights), len(a.values) ** 2))
    for chunk in np.array_split(np.arange(lmax + 1), 1 + lmax // 64):
        parts = (slice(ell * (ell + 1), (ell + 1) * (ell + 2)) for ell in chunk)
        binned += weights[:, chunk] @ [(a.values[:, s] @ b.values[:, s].T).ravel() for s in parts]
    binned = binned.reshape(-1, a.size, len(a.unit), b.size, len(b.unit))
    binned *= a.unit[:, None, None] * b.unit
    binned = (binned + binned.swapaxes(2, 4)) / 2
    out, row = [], 0
    for one in binnings:
        left, right = (slice(*sky.starts[k : k + 2]) for k in (one.first, one.second))
        part = binned[row : (row := row + len(one.weights)), :, left, :, right]
        part = part.transpose(2, 4, 0, 1, 3).reshape(-1, a.size * b.size)
        matrix = one.matrix.swapaxes(0, 1).reshape(len(part), -1)
        out.append((matrix @ part).reshape(-1, a.size, b.size))
    return np.concatenate(out)


def _modes(blocks: Mapping[tuple[int, int], Array], variance: Array) -> Array:
    """(Tr (QC)^2)^2 / Tr (QC)^4, from a cycle through the first four groups."""
    unit = np.sqrt(np.maximum(variance / 2, 1e-300))[:, None, None]
    x10, x21, x32, x30 = (blocks[pair] / unit for pair in ((1, 0), (2, 1), (3, 2), (3, 0)))
    size = x10.shape[-1]
    fourth = np.einsum("eij,eij->e", x32 @ x21 @ x10, x30) / size**4
    return 1 / np.maximum(fourth - 3 / size**2, 1e-9)  # less the estimate's own scatter


class _Run:
    """Groups of skies, each crossed with the few before it."""

    def __init__(self, sky: JointSky, binnings: Sequence[Binning], size: int, seed: int) -> None:
        self._sky, self._binnings, self.size, self._seed = sky, binnings, size, seed
        self.lmax = _top(binnings)
        self._room = int(np.clip(_room(sky, self.lmax) / size - 1, 3, _MOST_GROUPS))
        self._kept: dict[int, _Group] = {}
        self.blocks: dict[tuple[int, int], Array] = {}
        self.variances: dict[tuple[int, int], Array] = {}
        self._total, self.count = np.zeros(()), 0

    def add_group(self, progress: Progress, stage: str) -> None:
        k, size = self.count, self.size
        skies = self._sky.group(size, generator(self._seed, Stream.COVARIANCE, k))
        reported = _reported(skies, progress, stage, k * size, max(4, k + 1) * size)
        group = _Group(reported, size, int(self._sky.starts[-1]), self.lmax)
        for other, earlier in self._kept.items():
            x = _crossed(group, earlier, self._sky, self._binnings, self.lmax)
            if k < 4:
                self.blocks[k, other] = x
            flat = x.reshape(len(x), -1) * (2**0.5 / size)
            self._total = self._total + flat @ flat.T
            self.variances[k, other] = (flat**2).sum(axis=1)
        self._kept[k], self.count = group, k + 1
        self._kept.pop(k - self._room, None)

    @property
    def cov(self) -> Array:
        return self._total / len(self.variances)

    def error(self) -> Array:
        """The relative standard error of each sigma, by leaving out one group at a time."""
        pairs, values = np.array(list(self.variances)), np.array(list(self.variances.values()))
        without = np.array(
            [values[(pairs != k).all(axis=1)].mean(axis=0) for k in range(self.count)]
        )
        scatter = np.sqrt((self.count - 1) * without.var(axis=0))
        return scatter / np.maximum(2 * values.mean(axis=0), 1e-300)


def _top(binnings: Sequence[Binning]) -> int:
    return max(int(np.flatnonzero(one.weights.any(axis=0))[-1]) for one in binnings)


def _room(sky: JointSky, lmax: int) -> float:
    """How many skies' alms may be kept."""
    return _MEMORY / (8 * int(sky.starts[-1]) * alm_size(lmax))


def _by_entry(binnings: Sequence[Binning], by_band: Callable[[Binning], Array]) -> Array:
    return np.concatenate([np.repeat(by_band(one), len(one.matrix)) for one in binnings])


def _band_tops(binning: Binning) -> Array:
    """The multipole below which each band has nearly all its weight."""
    share = np.cumsum(binning.weights, axis=1) / binning.weights.sum(axis=1, keepdims=True)
    return (share < 0.99).sum(axis=1)


def _coarse_run(
    run: _Run, sky: JointSky, binnings: Sequence[Binning], lmax: int, seed: int
) -> _Run:
    """The same skies under a far quicker analysis, which ends at `lmax`."""
    fields = [dataclasses.replace(seen, lmax=lmax, n_iter=0) for seen in sky.fields]
    cut = [dataclasses.replace(one, weights=to_length(one.weights, lmax)) for one in binnings]
    return _Run(dataclasses.replace(sky, fields=fields), cut, run.size, seed)


def _alike(cov: Array, quick: Array, entries: Array) -> bool:
    """Whether the quick analysis of the same skies gave these entries the same covariance."""
    block, sigma = np.ix_(entries, entries), np.sqrt(np.diag(cov)[entries])
    return bool((np.abs(quick - cov)[block] <= _ALIKE * np.outer(sigma, sigma)).all())


def _improved(cov: Array, coarse: Array, before: Array, after: Array) -> Array:
    """`cov`, with its coarse entries stretched as more skies stretched the quick run's."""
    sigma = np.sqrt(np.diag(before)[coarse])
    old, new = (m[np.ix_(coarse, coarse)] / np.outer(sigma, sigma) for m in (before, after))
    stretch = np.eye(len(cov))
    change = (matrix_power(new, 0.5) - matrix_power(old, 0.5)) @ matrix_power(old, -0.5, 1e-3)
    stretch[np.ix_(coarse, coarse)] += sigma[:, None] * change / sigma
    improved = stretch @ cov @ stretch.T
    # Where bands all but repeat one another the stretch is unsteady, so it sets only correlations.
    wanted = np.diag(cov)[coarse] * np.diag(after)[coarse] / sigma**2
    scale = np.ones(len(cov))
    scale[coarse] = np.sqrt(wanted / np.diag(improved)[coarse])
    improved *= np.outer(scale, scale)
    return (improved + improved.T) / 2


def simulate_covariance(
    sky: JointSky, binnings: Sequence[Binning], accuracy: float, seed: int, progress: Progress
) -> Simulated:
    """Add groups of skies until every sigma has a standard error of 2/3 of `accuracy`.

    Bands of few modes need many more skies than the rest, and get them from a quick analysis.
    """
    if not 0.002 <= accuracy <= 0.5:
        raise ValueError(f"accuracy must lie from 0.002 to 0.5 (0.03 is usual), not {accuracy!r}")
    lmax, goal, effort = _top(binnings), 2 / 3 * accuracy, (0.03 / accuracy) ** 2
    largest = _GROUP if accuracy < 0.04 else _GROUP // 2
    size = int(np.clip(power_of_two(_room(sky, lmax) / 4 + 1) // 2, 4, largest))
    remedy = "lower the bank's lmax, or use fewer fields"
    check_memory(48 * size * sky.starts[-1] * alm_size(lmax), "a simulated covariance", remedy)
    sound, tops = _by_entry(binnings, lambda one: one.sound), _by_entry(binnings, _band_tops)
    run, most = _Run(sky, binnings, size, seed), max(4, round(_MOST_SKIES * effort / size))
    with matrix_threads(sky.fields[0].nthreads):
        while run.count < most:
            run.add_group(progress, "skies for the covariance")
            if (
                run.count >= 4
                and len(run.variances) * size**2 >= _PAIRS_PER_ENTRY * len(tops) * effort
            ):
                excess = np.where(sound, run.error() / goal, 0)
                reach = tops.max(where=excess > 1, initial=-1)
                if reach < 0 or (reach < _COARSE * lmax and excess.max() > _FAR):
                    break
        cov, error, count = run.cov, run.error(), run.count
        if count < most and reach >= 0:
            coarse = (tops <= reach) & (np.diag(cov) > 0)
            quick = _coarse_run(run, sky, binnings, min(lmax, 2 * reach + 8), seed)
            while quick.count < count:
                quick.add_group(progress, _COARSE_STAGE)
            before, wanted = quick.cov, coarse & sound
            # On a small patch, decoupling can make a coarse band rest on the fine ones.
            longer = quick if _alike(cov, before, wanted) else run
            while longer.count < most and (
                longer.count <= count or longer.error()[wanted].max() > goal
            ):
                longer.add_group(progress, _COARSE_STAGE)
            cov = _improved(cov, coarse, before, quick.cov) if longer is quick else run.cov
            error, count = np.where(coarse, longer.error(), run.error()), longer.count
    return Simulated(cov, error, _modes(run.blocks, np.diag(run.cov)), count * size)


def _reported(
    skies: Iterable[Any], progress: Progress, stage: str, done: int, total: int
) -> Iterator[Any]:
    for count, sky in enumerate(skies, done + 1):
        yield sky
        progress(stage, count, total)
