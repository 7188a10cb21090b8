"""The statistic of a dipole modulation, with its response and its null skies."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from ..._core.mask import Mask
from ..._core.observation import Observation
from ..._core.splits import (
    by_form,
    cross_form,
    mean_weights,
    parts_of,
    require_splits,
    with_constant_weights,
)
from ..._distributions.null_sample import NullSample
from ..._model.filled import FilledView
from ..._model.scatter import LONG_STRIPES
from ..._model.sky import SkyModel
from ..._model.split_depths import SplitDepths, split_depths
from ..._scales.scales import split_noise_variance
from ..._simulation.checkpoint import Measured
from ..._simulation.engine import Engine
from ..._simulation.skies import ModelSkies
from ..._sphere.alm import filter_alm, mode_density
from ..._sphere.grids import gauss_grid
from ..._sphere.harmonics import synthesis
from ..._sphere.threads import batches
from ..._support.cache import fingerprint
from ..._support.streams import Stream
from ..._support.types import Array
from .noise import DipoleNoise

_SKIES, _MODULATED = 400, 24
_STAGE = "skies for the modulation"


class Modulation:
    """The dipole of the filled sky times the same over its spectrum, and its simulated
    distribution."""

    def __init__(
        self, model: SkyModel, component: int, lmin: int, tops: Sequence[int], engine: Engine
    ) -> None:
        self._model, self._component, self._top, field = model, component, max(tops), model.field
        # Finer maps are first brought to pixels that are fine enough, where skies cost less.
        self._cells = cells = field.pixels.coarser(max(2 * self._top, 64))
        self._own, self._reduces = FilledView(field), cells.grid.size < field.npix
        self._view = self._own
        if self._reduces:
            kept = field.pixels.resample(self._own.weights, cells) * (
                field.pixels.resample(self._own.weights > 0, cells) > 0.95
            )
            mask = Mask(1.0 * kept, cells, cells.lmax, 3, field.nthreads)
            self._view = FilledView(
                dataclasses.replace(field, mask=mask, lmax=cells.exact_lmax, templates=None)
            )
        self._view.require_room(min(tops))
        total, signal = (cl[component, : self._top + 1] for cl in (model.total(), model.signal))
        self._inverse = np.divide(
            np.arange(self._top + 1) >= lmin, total, out=0 * total, where=total > 0
        )
        self._signal, self._tops, self._grid = (
            signal,
            tops,
            gauss_grid(2 * self._top + 1, exact=True),
        )
        self._axes = self._view.grid.vectors().astype(np.float32)
        weights = self._view.field.pixels.sample(self._view.weights, self._grid) ** 2
        measure = weights * self._grid.per_point(self._grid.area)
        window = self._inverse * np.sqrt(signal)
        if model.uses_splits:  # or a few noisy places would hold all the scatter, and hide it
            variance = split_noise_variance(model, component, window, self._grid)
            measure = measure / (variance + window**2 * signal @ mode_density(self._top))
        self._rows = self._grid.vectors() * measure
        self._noises = [
            DipoleNoise(model, component, window[: top + 1], self._grid, measure)
            for top in tops
            if model.uses_splits
        ]
        skies = ModelSkies(model.without_noise(), engine.seed, (Stream.MODULATION, 1))
        task = functools.partial(self._response, skies)
        responses = engine.run(task, range(_MODULATED), _STAGE, lanes=engine.nthreads)
        self.response, self.fingerprint = (
            np.mean(list(responses), axis=0),
            fingerprint(model, component, lmin, tops),
        )

    def _null_skies(self, engine: Engine) -> list[Array]:
        groups = [range(_SKIES)[some] for some in batches(_SKIES, self._cells.grid.size, 2**19)]
        task = functools.partial(self._null, engine.seed)
        found = engine.run(task, groups, _STAGE, lanes=engine.nthreads)
        return [np.concatenate(part) for part in zip(*found, strict=True)]

    def null_sample(self, seen: Observation, engine: Engine) -> NullSample:
        """Of the model's own skies, with the scatter of noise that any splits show."""
        dipoles, noises = seen.mask.cache(self._null_skies, engine)
        if not self._noises:
            return NullSample(dipoles)
        own = self._noise_of(self._alms(seen), split_depths(with_constant_weights(seen)))
        rescaled = [
            noise.with_noise_of(LONG_STRIPES * own[k], dipoles[:, k], noises[:, k])
            for k, noise in enumerate(self._noises)
        ]
        return NullSample(np.stack(rescaled, axis=1))

    def _noise_of(self, alms: Sequence[Array], depths: SplitDepths) -> Array:
        """For each lmax, if there are splits."""
        return np.array(
            [n.measure(np.array(alms)[:, self._component], depths) for n in self._noises]
        )

    def _dipoles(self, alms: Sequence[Array], form: Array) -> Array:
        """For each lmax, from the filled alms of a map, or of splits' mean and differences."""
        found = []
        for top in self._tops:
            filters = self._inverse[: top + 1], (self._inverse * self._signal)[: top + 1]
            maps = [
                synthesis(
                    np.array([filter_alm(alm[self._component], f) for f in filters])[:, None],
                    self._grid,
                    1,
                )[:, 0]
                for alm in alms
            ]
            found.append(self._rows @ by_form(form, maps, lambda a, b: a[0] * b[1]))
        return np.array(found)

    def _maps(self, skies: ModelSkies, index: int, nthreads: int) -> Array:
        if not self._reduces:
            return skies.model.draw(skies.rng(index), nthreads)
        alm = skies.model.draw_alms(self._cells.exact_lmax, skies.rng(index), 1, nthreads)[0]
        return synthesis(alm, self._cells.grid, nthreads, skies.model.field.spin)

    def _null(self, seed: int, indices: range, nthreads: int) -> tuple[Array, Array]:
        model, form, alms = self._model, self._form(self._model.field), []
        for k in range(len(form)):  # the mean of any splits, and then their differences
            skies = ModelSkies(
                model.without_signal() if k else model, seed, (Stream.MODULATION, 2, k)
            )
            maps = np.array([self._maps(skies, index, nthreads) for index in indices])
            alms.append(self._view.simulated(maps, self._top, nthreads))
        parts, depths = (
            list(zip(*alms, strict=True)),
            SplitDepths(mean_weights(model.field), None, 0),
        )
        return np.array([self._dipoles(sky, form) for sky in parts]), np.array(
            [self._noise_of(sky, depths) for sky in parts]
        )

    def _response(self, source: ModelSkies, index: int, nthreads: int) -> Array:
        """Shape (n_lmax, 3, 3), with the direction of the modulation last."""
        sky = self._maps(source, index, nthreads)
        skies = np.array([*(sky * self._axes[:, None]), sky])
        *changes, plain = self._view.simulated(skies, self._top, nthreads)
        both_ways = 1 - np.eye(2)  # the derivative of a quadratic statistic
        return np.stack([self._dipoles([plain, one], both_ways) for one in changes], axis=-1)

    def _form(self, seen: Observation) -> Array:
        return cross_form(mean_weights(seen)) if self._model.uses_splits else np.ones((1, 1))

    def _alms(self, seen: Observation) -> list[Array]:
        """Of the filled map, or of the splits' mean and differences."""
        parts: Sequence[Observation] = [seen]
        if self._model.uses_splits:
            require_splits(self._model.field, seen, "fit")
            parts = parts_of(with_constant_weights(seen))
        if not self._reduces:
            return [self._own.alms(part, self._top) for part in parts]
        alms = np.array([self._own.coarse_alms(part, self._cells.exact_lmax) for part in parts])
        maps = synthesis(alms, self._cells.grid, seen.nthreads, seen.spin)
        return list(self._view.simulated(maps, self._top, seen.nthreads))

    def measure(self, seen: Observation) -> Measured:
        return {"dipoles": self._dipoles(self._alms(seen), self._form(seen))}
