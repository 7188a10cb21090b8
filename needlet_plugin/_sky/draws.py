"""The moments of thousands of null skies at the coarse scales."""

from __future__ import annotations

import itertools

import numpy as np

from .._sphere.alm import truncate_alm
from .._sphere.dense import DenseTransform, from_dense, to_dense
from .._sphere.threads import matrix_threads, ordered_map
from .._support.streams import Stream
from .._support.types import Array, Progress
from .moments import bias_coordinates
from .pairs import COARSEST, PairSimulator
from .scales import Scale
from .setting import Setting

_DENSE_TOP = 128  # above this, matrices are larger and slower than ordinary transforms
_BATCH = 32
_PAIRED = 256  # draws that are also seen without the mask


class _DenseScale:
    """`Scale.moments` for many skies."""

    def __init__(self, scale: Scale) -> None:
        self._transform = transform = DenseTransform(scale.grid, scale.window)
        rows = np.tile(scale.weights, (4, 1))
        for tile, axis in itertools.product(scale.grid.tiles, range(3)):
            tile.of(rows[axis])[:] *= tile.component(axis)
        self._rows = [part.reshape(4, -1) for part in transform.per_point(rows)]
        self._gains = None if scale.gain is None else transform.per_point(scale.gain)

    def moments(self, dense: Array, order: int) -> Array:
        out = np.zeros((3 + order, dense.shape[-1] // 2))
        for k, maps in enumerate(self._transform.synthesis(dense)):
            rows, values = self._rows[k], maps.reshape(-1, out.shape[1])
            if self._gains is not None:
                values *= self._gains[k].reshape(-1, 1)
            out[3] += rows[3] @ values
            term = values * values
            out[[0, 1, 2, 4]] += rows @ term
            for power in range(3, order + 1):
                term *= values
                out[2 + power] += rows[3] @ term
        return out.T


class _DenseMask:
    """`PairSimulator.observe_low` at the coarsest level, for many skies and the tested mode."""

    def __init__(self, simulator: PairSimulator, setting: Setting) -> None:
        self._weighting, self._setting = simulator.weightings[COARSEST], setting
        grid, spin = self._weighting.grid, setting.model.spin
        self._lmax = simulator.sky_lmax(COARSEST)
        self._sky = DenseTransform(grid, np.ones(self._lmax + 1), spin)
        self._seen = DenseTransform(grid, np.ones(COARSEST + 1), spin)
        assert self._weighting.weights is not None
        self._weights = self._sky.per_point(self._weighting.weights)

    def __call__(self, alms: Array) -> Array:
        maps = self._sky.synthesis(to_dense(truncate_alm(alms, self._lmax)))
        masked = (part * w[:, None, :, None] for w, part in zip(self._weights, maps, strict=True))
        alms = from_dense(self._seen.adjoint(masked, len(alms)))
        if not self._setting.model.spin:
            alms = self._weighting.alms_without_dipole(alms)
        return alms[:, self._setting.component]


def draw_moments(
    setting: Setting, simulator: PairSimulator, chosen: Array, order: int, progress: Progress
) -> tuple[Array, Array]:
    """Moments on the kept points, shape (n_draws, n_chosen, 3 + order), from the same skies; and
    the shift that the mask gives them, in `bias_coordinates`.

    The coarsest scales see the skies through the mask, which also changes their scatter a little.
    For the others that costs too much and matters less, so they see the whole sky.
    """
    scales = [(simulator.scales[i], simulator.levels[i] == COARSEST) for i in chosen]
    lmax = max(simulator.sky_lmax(COARSEST) if masked else s.top for s, masked in scales)
    dense = {s.j: _DenseScale(s) for s, _ in scales if s.top <= _DENSE_TOP}
    mask = _DenseMask(simulator, setting) if any(m for _, m in scales) else None

    def batch(start: int, nthreads: int) -> tuple[Array, Array]:
        count = min(_BATCH, setting.n_draws - start)
        rng = setting.rng(Stream.DRAWS, start)
        alms = setting.model.draw_alms(lmax, rng, count, nthreads)
        true = alms[:, setting.component]
        whole = to_dense(truncate_alm(true, min(lmax, _DENSE_TOP))[:, None])
        seen = whole if mask is None else to_dense(mask(alms)[:, None])
        moments, shifts = np.zeros((2, count, len(scales), 3 + order))
        for k, (s, masked) in enumerate(scales):
            if s.j not in dense:
                moments[:, k] = s.moments(true, order, nthreads)
                continue
            moments[:, k] = dense[s.j].moments(seen if masked else whole, order)
            if masked and start < _PAIRED:
                shifts[:, k] = bias_coordinates(moments[:, k]) - bias_coordinates(
                    dense[s.j].moments(whole, order)
                )
        return moments, shifts

    batches, starts = [], range(0, setting.n_draws, _BATCH)
    with matrix_threads(1):  # the batches themselves run side by side
        for found in ordered_map(batch, starts, setting.field.nthreads, small=True):
            batches.append(found)
            progress("null laws", len(batches), len(starts))
    moments, shifts = map(np.concatenate, zip(*batches, strict=True))
    return moments, shifts[:_PAIRED].mean(axis=0)
