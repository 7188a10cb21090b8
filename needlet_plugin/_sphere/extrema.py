"""The maxima of a band-limited field, found on a regular grid and refined off it."""

import ducc0
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._support.types import Array
from .alm import alm_lmax
from .directions import angles_of, tangent_axes, vectors_of

_OVERSAMPLING = 1.5  # rings for each multipole
_TAPS = np.arange(-3, 5)  # the points along each axis that an interpolation uses
_BAND = 0.56  # of the grid's highest frequency: above it, the windows have faded
_DUAL = np.linalg.inv(np.sinc(_BAND * (_TAPS[:, None] - _TAPS)))
_STENCIL = np.array([(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1)], float)
_ROWS = 256

#: A high maximum has at least this share of its height on the grid, and this by `rough_maxima`.
GRID_SHARE, ROUGH_SHARE = 0.65, 0.9


def _taps(offset: Array) -> Array:
    """The weights that interpolate a signal of bandwidth `_BAND` with the least square error."""
    return (np.sinc(_BAND * (offset[..., None] - _TAPS)) @ _DUAL).astype(np.float32)


class SampledField:
    """A scalar field on rings of equal spacing, with a margin that wraps over the poles."""

    def __init__(self, alm: Array, nthreads: int) -> None:
        lmax, pad = alm_lmax(alm), len(_TAPS) // 2
        self._n = n = ducc0.fft.good_size(max(int(_OVERSAMPLING * lmax), 24), True)
        self.step, self._pad = np.pi / n, pad
        self._values = values = np.empty((n + 2 * pad, 2 * n + 2 * pad), np.float32)
        inner = values[:, pad:-pad]
        ducc0.sht.synthesis_2d(
            alm=alm[None].astype(np.complex64),
            map=inner[None, pad:-pad],
            spin=0,
            lmax=lmax,
            geometry="F1",
            nthreads=nthreads if n > 100 else 1,
        )
        inner[:pad] = np.roll(inner[2 * pad - 1 : pad - 1 : -1], n, axis=1)
        inner[-pad:] = np.roll(inner[-pad - 1 : -2 * pad - 1 : -1], n, axis=1)
        values[:, :pad], values[:, -pad:] = inner[:, -pad:], inner[:, :pad]

    def at(self, vectors: Array) -> Array:
        """The field in any directions, to about a thousandth of its rms."""
        theta, phi = angles_of(vectors)
        row, column = theta / self.step - 0.5, np.minimum(phi / self.step, 2 * self._n - 1e-6)
        first = [np.floor(x).astype(np.intp) for x in (row, column)]
        windows = sliding_window_view(self._values, (len(_TAPS),) * 2)
        patches = windows[first[0] + self._pad + _TAPS[0], first[1] + self._pad + _TAPS[0]]
        across = np.einsum("...ab,...b->...a", patches, _taps(column - first[1]))
        return np.einsum("...a,...a->...", across, _taps(row - first[0]))

    def rough_maxima(self, sign: int, floor: float) -> tuple[Array, Array]:
        """The directions of the maxima of `sign` times the field on the grid, above `floor`, and
        their heights from a parabola along each axis."""
        flat, width, found = self._values.reshape(-1), self._values.shape[1], []
        for start in range(self._pad, self._pad + self._n, _ROWS):
            block = self._values[start : min(start + _ROWS, self._pad + self._n)]
            high = block > floor if sign > 0 else block < -floor
            high[:, : self._pad] = high[:, -self._pad :] = False
            place = np.flatnonzero(high) + start * width
            for shift in (1, -1, width, -width, width + 1, width - 1, 1 - width, -1 - width):
                place = place[sign * (flat[place] - flat[place + shift]) >= 0]
            found.append(place)
        place = np.concatenate(found)
        heights = centre = sign * flat[place]
        for shift in (1, width):
            ahead, behind = sign * flat[place + shift], sign * flat[place - shift]
            heights = heights + (ahead - behind) ** 2 / np.maximum(
                8 * (2 * centre - ahead - behind), 1e-30
            )
        row, column = np.divmod(place, width)
        return vectors_of(
            (row - self._pad + 0.5) * self.step, (column - self._pad) * self.step
        ), heights

    def refined(self, vectors: Array, signs: Array) -> tuple[Array, Array, Array]:
        """By Newton's method: the maxima near `vectors`, their heights, and which are true and
        distinct. Near a pole the grid is so narrow that it finds one maximum several times."""
        spacing, moved = 0.4 * self.step, np.zeros(len(vectors))
        for _ in range(3):
            axes = tangent_axes(vectors)
            f = (signs[:, None] * self.at(vectors[:, None] + spacing * _STENCIL @ axes)).T.astype(
                float
            )
            gx, gy, xy = (f[7] - f[1]) / 2, (f[5] - f[3]) / 2, (f[8] + f[0] - f[6] - f[2]) / 4
            xx, yy = f[7] + f[1] - 2 * f[4], f[5] + f[3] - 2 * f[4]
            # Where the field does not curve down both ways, the step is one uphill.
            highest = (xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)
            damping = np.maximum(highest + np.hypot(gx, gy) / 2.5, 0) + 1e-30
            xx, yy = xx - damping, yy - damping
            step = (
                np.stack([xy * gy - yy * gx, xy * gx - xx * gy], -1)
                / np.maximum(xx * yy - xy**2, 1e-300)[:, None]
            )
            vectors = vectors + spacing * np.einsum("na,nac->nc", step, axes)
            vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
            moved = np.hypot(*step.T)
        heights, good = signs * self.at(vectors), moved < 1
        if len(vectors) > 1:
            from scipy.spatial import KDTree

            pairs = KDTree(vectors).query_pairs(0.7 * self.step, output_type="ndarray")
            pairs = pairs[good[pairs].all(axis=1)]
            good[pairs[np.arange(len(pairs)), heights[pairs].argmin(axis=1)]] = False
        return vectors, heights, good
