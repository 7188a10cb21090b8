"""The skies that calibrate a fit.

On a large map, most of a sky's synthesis goes into multipoles above all that are fitted. Those
matter only by what they leak through the mask. Where little leaks, the first skies therefore take
them from one sky, turned and mirrored, and draw only the others anew.
"""

import functools
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from ..._model.sky import Sky, SkyModel
from ..._sphere.alm import add_alm, filter_alm, truncate_alm
from ..._sphere.symmetry import alm_image, is_symmetric, reflected, reflected_alm
from ..._support.streams import Stream, generator
from ..._support.types import Array

_OWN_LMAX = 512  # lower multipoles have too few modes to be shared
_MOST_LEAK = 0.05  # of the power at any but the first multipoles, if skies are to share
_TURNED, _SHARING = 7, 15  # images of a sky besides itself; and with those of its reflection

#: A function of a generator and a number of threads that draws a sky; and that generator.
Draw: TypeAlias = tuple[Callable[[np.random.Generator, int], Sky], np.random.Generator]


class Skies:
    """Without their pixel noise. Their alms go at least to `end`."""

    def __init__(self, model: SkyModel, end: int, seed: int, kind: int) -> None:
        self.model, self._seed, self._kind = model, seed, kind
        self._grid, self._own = model.field.pixels.grid, max(end, _OWN_LMAX)
        self._whole = functools.partial(model.draw_isotropic, lmax=end, observed=True)
        self._shared: Sky | None = None

    def _rng(self, index: int, kind: int | None = None) -> np.random.Generator:
        return generator(
            self._seed, Stream.SPECTRUM_FIT, self._kind if kind is None else kind, index
        )

    def trials(self, count: int, nthreads: int) -> list[Draw]:
        """Skies on which to see what the mask disturbs. One alone is kept, to be shared."""
        if count > 1 or self.model.lmax < 1.2 * self._own or not is_symmetric(self._grid):
            return [(self._whole, self._rng(index, 0)) for index in range(count)]
        self._shared = self._whole(rng := self._rng(0, 0), nthreads, lmax=self.model.lmax)
        return [(functools.partial(_copy, self._low_part(self._shared)), rng)]

    def found_leak(self, leak: Array) -> None:
        """Tell what the trials have shown, over the sky's power."""
        if leak[len(leak) // 32 :].max() > _MOST_LEAK:
            self._shared = None

    def _low_part(self, sky: Sky) -> Sky:
        return sky[0], truncate_alm(sky[1], self._own)

    def draws(self, indices: range) -> Iterator[Draw]:
        shared = self._shared and self._low_part(self._shared)
        for index in indices:
            if shared is None or index >= _SHARING:
                yield self._whole, self._rng(index)
                continue
            if index == max(_TURNED, indices.start):
                shared = reflected(*shared, self._grid)
            yield functools.partial(self.model.redrawn, shared, (index + 1) % 8), self._rng(index)

    def all_alms(self, index: int) -> Array:
        """Of one of the skies, up to the model's end."""
        if self._shared is None or index >= _SHARING:
            return self.model.isotropic_alms(self._rng(index))
        high = filter_alm(self._shared[1], np.arange(self.model.lmax + 1) > self._own)
        alm = alm_image(high if index < _TURNED else reflected_alm(high), (index + 1) % 8)
        add_alm(alm, self.model.isotropic_alms(self._rng(index), lmax=self._own))
        return alm


def _copy(sky: Sky, *_: object) -> Sky:
    return sky[0].copy(), sky[1]
