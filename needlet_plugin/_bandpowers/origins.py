"""Arrays that say where they come from, so that the next call reads them right."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.mask import Mask
from .._core.observation import Observation
from .._core.splits import split_noise_bias
from .._model.learning import noise_of_splits
from .._model.noise import GaussianNoise
from .._sphere.healpix_pixels import even_cells
from .._support.cache import fingerprint
from .._support.types import Array

_SAME_POWER, _SAME_SHAPE = 2e-3, 0.02  # how far two masks may differ, and still share a workspace


class Traced(np.ndarray[Any, Any]):
    """An array with an `origin`, which its copies, slices and multiples keep."""

    origin: Any = None

    def __array_finalize__(self, source: Any) -> None:
        self.origin = getattr(source, "origin", None)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        others = (getattr(one, "origin", None) for one in (context[1] if context else ()))
        mixed = any(
            one is not None and fingerprint(one) != fingerprint(self.origin)
            for one in others
            if one is not self.origin
        )
        return (
            traced(array, None if mixed else self.origin) if array.ndim else np.asarray(array)[()]
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return traced, (np.array(self), self.origin)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self.__reduce__()

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def traced(array: Array, origin: Any) -> Array:
    view = np.asarray(array).view(Traced)
    view.origin = origin
    return view


def origin_of(array: Any) -> Any:
    return array.origin if isinstance(array, Traced) else None


def is_one_map(first: Observation, second: Observation) -> bool:
    """Whether two fields hold the same sky with the same noise, whatever objects they are."""
    return first is second or np.array_equal(first.alms(), second.alms())


def _outline(mask: Mask) -> tuple[float, Array]:
    return mask.pixels.mean(mask.values**2), mask.pixels.sample(mask.values, even_cells(32).grid)


def _alike(ours: tuple[float, Array], theirs: tuple[float, Array]) -> bool:
    close = np.abs(ours[1] - theirs[1]).sum() <= _SAME_SHAPE * ours[1].sum()
    return bool(close and math.isclose(ours[0], theirs[0], rel_tol=_SAME_POWER))


@dataclass(frozen=True, eq=False)
class Crossed:
    """The origin of pseudo-spectra, and of the band powers that are made from them."""

    one_map: bool
    outlines: Sequence[tuple[float, Array]]  # of the masks
    noises: Sequence[GaussianNoise | None] = (None, None)  # of the fields that have splits
    #: For a field of splits with itself: its pseudo-spectra as they were made, and their noise's.
    of_splits: Array | None = None

    @classmethod
    def of(cls, first: Observation, second: Observation, pcl: Array) -> Crossed:
        one_map, fields = is_one_map(first, second), (first, second)
        return cls(
            one_map,
            [f.mask.cache(_outline, f.mask) for f in fields],
            [noise_of_splits(f) if f.differences else None for f in fields],
            np.array([pcl, split_noise_bias(first)]) if one_map and first.differences else None,
        )

    def less_noise(self, pcl: Array, noise: Array | None) -> tuple[Array, Crossed]:
        """Pseudo-spectra less their noise, which by default is that of any splits; and the origin
        of that, which keeps the splits only if it is their noise that is gone."""
        if self.of_splits is None:
            return pcl - (0 if noise is None else noise), self
        made, own = self.of_splits
        net = pcl - (own * np.array_equal(pcl, made) if noise is None else noise)
        if noise is None or np.allclose(made - net, own, 1e-6, 1e-12 * np.abs(made).max()):
            return net, self
        return net, dataclasses.replace(self, noises=(None, None), of_splits=None)

    def mismatch(self, fields: Sequence[Observation] | None) -> str | None:
        """What is wrong with a workspace that was made for these fields, if anything is."""
        ours = [f.mask.cache(_outline, f.mask) for f in fields or ()]
        if any(all(map(_alike, order, self.outlines)) for order in (ours, ours[::-1])):
            return None
        return (
            "this workspace was made for fields with another mask, so the band powers would be "
            "wrong: make one for these with NeedletWorkspace.from_fields"
        )
