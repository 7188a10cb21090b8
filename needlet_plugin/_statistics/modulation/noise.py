"""How much the noise of a map's own splits makes the dipole of its power scatter.

Stripes and 1/f noise are as uneven as white noise, and no model's skies hold that. So each sky,
real or simulated, is measured against the scatter that its own splits show.
"""

import numpy as np

from ..._core.splits import mean_weights
from ..._model.noise_errors import power_variances
from ..._model.scatter import MODEL_DOF, LowMultipoles
from ..._model.sky import SkyModel
from ..._model.split_depths import SplitDepths
from ..._sphere.alm import filter_alm, mode_density
from ..._sphere.grids import Grid
from ..._sphere.harmonics import synthesis
from ..._sphere.legendre import power_spectra
from ..._support.matrices import matrix_power
from ..._support.types import Array


class DipoleNoise:
    """For the square of a map that is filtered by `window`, summed with each point's `measure`."""

    def __init__(
        self, model: SkyModel, component: int, window: Array, grid: Grid, measure: Array
    ) -> None:
        top, self._grid = len(window) - 1, grid
        density, total = mode_density(top), model.total()[component, : top + 1]
        self._window = window / np.sqrt(window**2 * total @ density)
        self._measure = (measure / measure.sum()).astype(np.float32)
        self._shape = power_spectra(window**2 / (window**2 @ density), 2)[1]
        share = 1 / (4 * np.pi * np.sum(self._measure**2 / grid.per_point(grid.area)))
        self._low = LowMultipoles(grid, share, top, self._shape)
        signal, whole = (
            power_variances(one, 0, top)[1, component] @ (self._window**2 * density) ** 2
            for one in (model.without_noise(), model)
        )
        dof = self._low.dof * (len(mean_weights(model.field)) - 1)
        self._trust = max(1 - signal / whole, 0) * dof / (dof + MODEL_DOF)

    def measure(self, alms: Array, depths: SplitDepths) -> Array:
        """The noise's part of the dipole's covariance, but for a fixed factor, from the alms of the
        splits' mean and differences."""
        alms = filter_alm(alms, self._window).astype(np.complex64)
        parts = synthesis(alms[:, None], self._grid, 1)[:, 0]
        terms = depths.noise_terms(parts, self._grid, self._measure, self._shape, 1)
        squares = np.square(parts[1:])  # what is left of unequal depths follows these
        terms -= (terms @ self._measure / (squares @ self._measure))[:, None] * squares
        return self._low.with_dipole(terms * self._measure, np.zeros(3), 1)[:, 1:, 1:].mean(axis=0)

    def with_noise_of(self, own: Array, dipoles: Array, noises: Array) -> Array:
        """The `dipoles` of null skies, each rescaled from the noise that it measured to the map's
        `own`. The error of measuring the noise so becomes a part of their distribution."""
        unit = matrix_power(noises.mean(axis=0), -0.5, 1e-300)
        ratios = (1 - self._trust) * np.eye(3) + self._trust * unit @ np.r_[[own], noises] @ unit
        root, mean = matrix_power(np.cov(dipoles.T), 0.5), dipoles.mean(axis=0)
        stretch = root @ matrix_power(ratios[0], 0.5) @ matrix_power(ratios[1:], -0.5, 1e-300)
        offsets = np.einsum("nab,nb->na", stretch @ np.linalg.inv(root), dipoles - mean)
        return mean + offsets - offsets.mean(axis=0)
