"""Simulated skies seen with and without the mask: the discrepancy D_jk, and the bias left.

Coarse scales need many pairs, and fine scales need the full resolution. So a coarse scale gets
many cheap pairs of skies that end at a low multipole. The few full-resolution pairs then add
what those miss, the power that the mask brings down from higher multipoles: each is also run at
the low resolution, and only the difference counts.
"""

from __future__ import annotations

import collections
import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._core.mask import Mask
from .._model.sky import Sky
from .._simulation.engine import Engine
from .._sphere.alm import alm_size, filter_alm, gaussian_beam, truncate_alm
from .._sphere.grids import Grid, gauss_grid
from .._sphere.harmonics import adjoint, synthesis
from .._sphere.symmetry import image, is_symmetric, reflected
from .._sphere.weighting import Weighting
from .._support.streams import Stream
from .._support.types import Array
from .covariance import Covariances
from .hypothesis import NullHypothesis
from .moments import DIPOLE, bias_coordinates, mean_of
from .scales import Scale, scale_grid

COARSEST = 32
OVERLAPPED_LMAX = (
    2048  # for pixels exact to here, there is memory for two full-resolution pairs at a time
)
_LEVELS = (COARSEST, 128, 512)  # the top multipoles that the cheap pairs serve
_FULL = 0  # the level of full-resolution pairs
_BRIGHT = 3e-2  # a scale with this share of the sky's rms is safe from the analysis' own error
_BIAS_GOAL = 0.1  # the bias is measured to this share of each statistic's scatter ...
_BIAS_WISH = 0.05  # ... and, where pairs are cheap, to this
_BIAS_DONE = 0.075  # where they are costly, a scale that is known to this needs no more of them
_BIAS_ROUNDS = 4
_IMAGES = 8
_COSTLY_TOP = 256  # above this multipole, D is measured on no more points than it needs
_COSTLY_LMAX = 1024  # for pixels exact to here, the pairs for the bias reuse the sky of D
_DEEP = 40  # over a top multipole, the angle from the observed rings beyond which D is 1
_CEILING = 4.0  # larger D is cut to this before smoothing, so that it does not spread

#: For each scale served, by position, the alms of the masked sky and of its reference.
Pair: TypeAlias = dict[int, Array]
#: Of a scale, a pair's alms and a number of threads.
Measure: TypeAlias = Callable[[Scale, Array, int], Array]


class PairSimulator:
    """Draws pairs for some scales, level by level."""

    def __init__(self, null: NullHypothesis, scales: Sequence[Scale], engine: Engine) -> None:
        self._null, self.engine, self.mask = null, engine, null.mask
        self._shared: dict[tuple[int, ...], Sky] = {}  # only the last that was asked for
        self.serve(scales)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_shared": {}}  # each pair carries the sky that it shares

    def serve(self, scales: Sequence[Scale]) -> None:
        """Go on with some of the scales so far, on any points. The sky and weights are kept."""
        self.scales, null = scales, self._null
        field, model = null.field, null.model
        levels = [top for top in _LEVELS if top == COARSEST or 8 * top <= field.pixels.exact_lmax]
        if field.is_pure or field.templates or null.mask.is_uniform:  # these need the pixels
            levels = []
        self.levels = [next((top for top in levels if top >= s.top), _FULL) for s in scales]
        self.served = set(range(len(scales)))
        # The highest multipole that is read.
        self.reach = max(*(scale.top for scale in scales), *map(self.sky_lmax, self.levels))
        self._widest_reach = self.reach
        # A window is held over its scale's rms, so its peak is the inverse of that rms.
        self._all_bright = max(np.abs(s.window).max() for s in scales) * model.rms() < 1 / _BRIGHT

    def only(self, served: set[int]) -> PairSimulator:
        """The same pairs, analysed only as far as the scales at these positions need."""
        fewer = copy.copy(self)
        fewer.served, fewer._shared = served, self._shared  # noqa: SLF001 - a copy of this
        # Each pair keeps its own multipoles as far up as the mask brings much power down from.
        near = [2 * self.scales[i].top for i in served]
        fewer.reach = min(self.reach, max(near + [4 * self.sky_lmax(k) for k in self.levels]))
        return fewer

    @property
    def is_needed(self) -> bool:
        """Whether the field's coefficients can differ from the true sky's."""
        field = self._null.field
        exact = self._null.mask.is_uniform and not field.spin and field.n_iter >= 3
        exact = exact and field.templates is None
        return not (exact and self._all_bright)

    @functools.cached_property
    def weightings(self) -> dict[int, Weighting]:
        null, mask = self._null, self._null.mask
        grid, threads = mask.grid, mask.nthreads
        weights = None if mask.weights is None else mask.relative()
        alm = mask.alm / mask.peak if null.field.is_pure else None
        weightings = {_FULL: Weighting(grid, weights, threads, alm)}
        for top in set(self.levels) - {_FULL}:
            # A sky up to 2 top meets the mask's multipoles up to 3 top, and this grid is exact.
            assert weights is not None
            low_grid = gauss_grid(6 * top)
            low = synthesis(adjoint(weights[None], grid, 3 * top, threads), low_grid, threads)[0]
            weightings[top] = Weighting(low_grid, low, threads)
        return weightings

    def sky_lmax(self, level: int) -> int:
        return min(2 * level, self._null.model.lmax)

    def _observe(self, maps: Array, nthreads: int, rough: bool) -> Array:
        """What the estimator would make of these unmasked maps, which it overwrites.

        A `rough` analysis is good enough to tell which points the mask disturbs.
        """
        field, weighting = self._null.field, self.weightings[_FULL]
        if field.spin or not self._all_bright or (field.n_iter and field.mask.grid.own_rings):
            lmax, n_iter = field.lmax, field.n_iter
        else:
            lmax = max(self.scales[i].top for i in self.served)
            n_iter = min(field.n_iter, 1 - rough)
        if field.templates is not None:
            maps = field.observe(maps).unweighted_maps("deprojection")
        unweighted = None
        if field.is_pure and weighting.weights is not None:
            unweighted = maps * (weighting.weights > 0)
            unweighted = field.mask.fill(unweighted) if field.fills else unweighted
        maps = weighting.apply(maps)
        if not field.spin:
            maps = weighting.without_dipole(maps, nthreads, overwrite=True)
        alm = weighting.analyse(maps, field.polarisation, lmax, n_iter, nthreads, unweighted)
        return alm[self._null.component]

    def observe_low(self, alm: Array, level: int, nthreads: int) -> Array:
        """The same for the low multipoles of one sky's alms, or of many skies'."""
        weighting, spin = self.weightings[level], self._null.model.field.spin
        maps = synthesis(truncate_alm(alm, self.sky_lmax(level)), weighting.grid, nthreads, spin)
        masked = adjoint(weighting.apply(maps), weighting.grid, level, nthreads, spin)
        masked = masked if spin else weighting.alms_without_dipole(masked)
        return masked[..., self._null.component, :]

    def _low_pair(self, level: int, rng: np.random.Generator, nthreads: int) -> Pair:
        alm = self._null.model.draw_alms(self.sky_lmax(level), rng, 1, nthreads)[0]
        masked, true = self.observe_low(alm, level, nthreads), alm[self._null.component]
        return self._cut(masked, {i: true for i, k in enumerate(self.levels) if k == level})

    def low_shift(self, i: int, count: int) -> Array:
        """The mean shift of one scale's moments among pairs of the coarsest level."""
        null, threads = self._null, self._null.field.nthreads
        alms = null.model.draw_alms(
            self.sky_lmax(COARSEST), null.rng(Stream.BIAS, COARSEST), count, threads
        )
        masked, true = (
            self.scales[i].moments(one, 4, threads).mean(axis=0)
            for one in (self.observe_low(alms, COARSEST, threads), alms[:, null.component])
        )
        return bias_coordinates(masked) - bias_coordinates(true)

    def _cut(self, masked: Array, references: dict[int, Array]) -> Pair:
        pair: Pair = {}
        for i in sorted(self.served.intersection(references)):
            ones, alms = np.ones(self.scales[i].top + 1), (masked, references[i])
            pair[i] = np.empty((2, alm_size(len(ones) - 1)), np.result_type(*alms))
            for alm, row in zip(alms, pair[i], strict=True):
                filter_alm(alm, ones, row)
        return pair

    def _full_pair(
        self, maps: Array, alm: Array, rng: np.random.Generator, nthreads: int, rough: bool
    ) -> Pair:
        """For the isotropic part of a sky. It overwrites both arrays."""
        self._null.model.add_pixel_noise(maps, alm, rng, nthreads)
        cheap = {k: self.observe_low(alm, k, nthreads) for k in set(self.levels) - {_FULL}}
        true = alm[self._null.component]
        return self._cut(
            self._observe(maps, nthreads, rough),
            {i: cheap.get(k, true) for i, k in enumerate(self.levels)},
        )

    def _shared_sky(self, stream: Stream, group: int) -> Sky:
        """What a group of eight pairs shares, turned and mirrored.

        For D_jk that is a whole sky, so that each part of the mask meets different parts of it:
        enough for what is so local. For the bias, only the multipoles above all that the scales
        read are shared. They cost the most, and hardly reach the kept points.
        """
        null, model, threads = self._null, self._null.model, self._null.field.nthreads
        whole = stream == Stream.DISCREPANCY or null.field.pixels.exact_lmax >= _COSTLY_LMAX
        key = (stream, group, 0 if whole else self.reach)
        if key in self._shared:
            return self._shared[key]
        if stream == Stream.DISCREPANCY:
            self._shared.clear()
            rng = null.rng(stream, _FULL, group)
            sky = model.draw_isotropic(rng, threads, self._widest_reach, observed=True)
        elif whole:  # reflected, so that no point meets the sky by which it was chosen
            sky = reflected(*self._shared_sky(Stream.DISCREPANCY, group), null.mask.grid)
        else:
            rng = null.rng(stream, _FULL, group, 1)
            sky = model.draw_isotropic(rng, threads, self.reach, above=self.reach, observed=True)
        self._shared.clear()
        self._shared[key] = sky
        return sky

    def _fresh_pair(
        self, shared: Sky | None, which: int, rng: np.random.Generator, nthreads: int
    ) -> Pair:
        model = self._null.model
        if shared is None:
            maps, alm = model.draw_isotropic(rng, nthreads, self.reach, observed=True)
        else:
            sky = shared[0], truncate_alm(shared[1], self.reach)
            maps, alm = model.redrawn(sky, which, rng, nthreads)
        return self._full_pair(maps, alm, rng, nthreads, rough=False)

    def _turned_pair(self, sky: Sky, which: int, rng: np.random.Generator, nthreads: int) -> Pair:
        maps, alm = image(*sky, self._null.mask.grid, which)
        return self._full_pair(maps, alm, rng, nthreads, rough=True)

    def pairs(self, stream: Stream, level: int, indices: range) -> Iterator[Callable[[int], Pair]]:
        """For each index, a function of the thread count that makes its pair. What several pairs
        share is drawn here, so the functions can run side by side."""
        null, shares = self._null, self.images(level) > 1
        for index in indices:
            rng, (group, which) = null.rng(stream, level, index), divmod(index, _IMAGES)
            if level != _FULL:
                yield functools.partial(self._low_pair, level, rng)
            elif shares and stream == Stream.DISCREPANCY:
                sky, noise = self._shared_sky(stream, group), null.rng(stream, level, index, 2)
                yield functools.partial(self._turned_pair, sky, which, noise)
            else:
                split = shares and null.model.lmax > 1.2 * self.reach
                shared = self._shared_sky(stream, group) if split else None
                yield functools.partial(self._fresh_pair, shared, which, rng)

    def images(self, level: int) -> int:
        """How many pairs may share a sky: not if it is all that the coarsest scales get."""
        coarse = any(
            k == _FULL and s.top <= COARSEST for k, s in zip(self.levels, self.scales, strict=True)
        )
        return (
            1 if level == _FULL and (coarse or not is_symmetric(self._null.mask.grid)) else _IMAGES
        )

    def counts(self, budget: int, least: int) -> dict[int, int]:
        """How many pairs each level gets: fewer as they cost more and scatter less."""
        size = {
            k: k or self._null.field.pixels.exact_lmax // 2 for k in sorted({_FULL, *self.levels})
        }
        return {k: int(np.clip(budget // n, least, budget // 64)) for k, n in size.items()}

    def _measured(self, measure: Measure, pair: Callable[[int], Pair], threads: int) -> Pair:
        return {i: measure(self.scales[i], alms, threads) for i, alms in pair(threads).items()}

    def run(self, stream: Stream, level: int, indices: range, measure: Measure) -> Iterator[Pair]:
        """For each pair, what `measure` gives by scale."""
        stage = "mask bias" if stream == Stream.BIAS else "mask discrepancy"
        stage += f", l <= {level}" if level else ""
        size = 2 * level or self._null.field.pixels.exact_lmax
        self.weightings  # noqa: B018 - made once, before the threads start
        task, pairs = functools.partial(self._measured, measure), self.pairs(stream, level, indices)
        return self.engine.run(
            task, pairs, stage, indices, small=size <= 512, overlap=size <= OVERLAPPED_LMAX
        )


@dataclasses.dataclass(frozen=True, eq=False)
class _Plan:
    """How one scale's D_jk is measured."""

    grid: Grid
    rings: Array  # of those, the ones that are simulated. Deep in the mask, D_jk is 1
    scale: Scale  # on those rings
    beam: Array  # that smooths it


def is_costly(scale: Scale) -> bool:
    return scale.top > _COSTLY_TOP


def _discrepancy_plan(scale: Scale, mask: Mask, all_rings: bool) -> _Plan:
    weights = scale.window**2 * np.arange(scale.top + 1)
    ell = max(weights @ np.arange(scale.top + 1) / weights.sum(), scale.top / 2)
    costly = is_costly(scale)
    lmax = min(round((2.2 if costly else 2.7) * ell), 2 * scale.top)  # the beam is 1% or 0.1%
    # A squared coefficient map has little power above twice its mean multipole.
    degree, grid = lmax + round(2 * ell), scale.grid
    if costly and scale.gain is None and degree < 3 * scale.top:
        grid = scale_grid(mask.pixels, degree, scale.top)
    rings = mask.rings_near(grid, _DEEP / scale.top if costly and not all_rings else np.pi)
    gain = None if scale.gain is None else scale.gain[grid.per_point(rings)]
    scale = dataclasses.replace(scale, grid=grid.subset(rings), gain=gain)
    return _Plan(grid, rings, scale, gaussian_beam(3.3 / ell, lmax))


def _squared_gap(plans: Mapping[int, _Plan], scale: Scale, alms: Array, threads: int) -> Array:
    gap = plans[scale.j].scale.standardised(alms[:1] - alms[1:], threads)[0]
    return np.square(gap, out=gap)


def measure_discrepancy(
    simulator: PairSimulator, nthreads: int, all_rings: bool = False
) -> list[Array]:
    """The alms of each scale's D_jk (equation 17), smoothed over a needlet's width."""
    plans = {s.j: _discrepancy_plan(s, simulator.mask, all_rings) for s in simulator.scales}
    squared_gap = functools.partial(_squared_gap, plans)
    totals: dict[int, Array] = {}
    for level, count in simulator.counts(4096, _IMAGES).items():
        count += -count % simulator.images(level)
        for gaps in simulator.run(Stream.DISCREPANCY, level, range(count), squared_gap):
            for i, gap in gaps.items():
                gap /= count
                totals[i] = np.add(totals[i], gap, out=gap) if i in totals else gap
    smoothed = []
    for i, plan in enumerate(plans.values()):
        total = np.ones(plan.grid.size, totals[i].dtype)
        total[plan.grid.per_point(plan.rings)] = totals.pop(i)
        np.minimum(total, _CEILING, out=total)
        alm = adjoint(total[None], plan.grid, len(plan.beam) - 1, nthreads)
        smoothed.append(filter_alm(alm[0], plan.beam))
    return smoothed


def _shift(order: int, scale: Scale, alms: Array, threads: int) -> Array:
    masked, reference = (bias_coordinates(scale.moments(a[None], order, threads)[0]) for a in alms)
    return masked - reference


def measure_bias(simulator: PairSimulator, cov: Covariances, order: int) -> tuple[Array, Array]:
    """The mask's shift of each scale's moments, and its largest error in units of the statistics'
    scatter. The part that the coarsest level sees is left to `draw_moments`."""
    n, shift = len(simulator.scales), functools.partial(_shift, order)
    variances = np.c_[
        np.einsum("iaia->ia", cov.dipole), np.diag(cov.hermite[1]), np.diag(cov.hermite[3]) / 9
    ]
    bias, error2 = np.zeros((n, 3 + order)), np.zeros_like(variances)
    for level, count in simulator.counts(6144, 6).items():
        if level == COARSEST:
            continue
        rows: dict[int, list[Array]] = collections.defaultdict(list)
        step, done, going = count if level else max(3, count // 6), 0, simulator
        while True:
            for row in going.run(Stream.BIAS, level, range(done, done := done + step), shift):
                for i, value in row.items():
                    rows[i].append(value)
            errors = {i: _error_of_mean(np.array(v), variances[i]) for i, v in rows.items()}
            costly = count <= 12
            goal = _BIAS_WISH if not costly and done < count else _BIAS_GOAL
            if np.max(list(errors.values())) < goal**2 or done >= _BIAS_ROUNDS * count:
                break
            if costly:
                going = simulator.only({i for i, e in errors.items() if e.max() >= _BIAS_DONE**2})
        for i, shifts in rows.items():
            bias[i] += np.mean(shifts, axis=0)
            error2[i] += errors[i]
    return bias, np.sqrt(error2.max(axis=1))


def _error_of_mean(shifts: Array, variances: Array) -> Array:
    """Its square, for the dipole, the power and the kurtosis, over those statistics' variances."""
    power, fourth = mean_of(shifts, 2), mean_of(shifts, 4)
    tested = np.c_[shifts[DIPOLE], power, fourth - 2 * power]
    return tested.var(axis=0, ddof=1) / len(shifts) / variances
