"""The null hypothesis: Gaussian fields with any isotropic spectra between them, and their noise."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._core.observation import Observation
from .._core.spectra import require_power
from .._sphere.alm import (
    add_alm,
    alm_lmax,
    autos,
    continued,
    dl_to_cl,
    mode_density,
    random_alm,
    to_length,
)
from .._sphere.grids import gauss_grid
from .._sphere.harmonics import adjoint, synthesis
from .._sphere.pixelisation import Pixelisation
from .._support.cache import Fingerprinted
from .._support.limits import MAX_LMAX
from .._support.types import Array
from .noise import GaussianNoise, gaussian_noise

_BEYOND = 100  # a multipole times the width of a band, above which needlets end in its margin


@dataclass(frozen=True, eq=False)
class SkyModel(Fingerprinted):
    """Of one field or many. What speaks of "the" signal or noise is for a model of one."""

    fields: tuple[Observation, ...]  # without maps
    covariance: Array  # of the signal, with the beams: (n, n, lmax+1) over every field's modes
    noises: tuple[GaussianNoise, ...]
    lmin: int = 0  # below it, the user's spectra say nothing ...
    known: int = MAX_LMAX  # ... and above it, they are continued
    #: For a field that was made of the same splits as an earlier one, that one's position.
    twins: Mapping[int, int] = dataclasses.field(default_factory=dict)

    @property
    def lmax(self) -> int:
        return self.covariance.shape[-1] - 1

    def modes_of(self, k: int) -> slice:
        """Where a field's modes lie among all the modes."""
        sizes = [len(field.polarisation.modes) for field in self.fields]
        return slice(sum(sizes[:k]), sum(sizes[: k + 1]))

    def shares_noise(self, first: int, second: int) -> bool:
        return self.twins.get(first, first) == self.twins.get(second, second)

    @functools.cached_property
    def with_isotropic_noise(self) -> Array:
        """`covariance` plus that of the isotropic noise, which twins share."""
        total = self.covariance.copy()
        noises = [to_length(noise.spectra, self.lmax) for noise in self.noises]
        for a, b in itertools.product(range(len(noises)), repeat=2):
            if self.shares_noise(a, b):
                shared = np.sqrt(np.abs(noises[a] * noises[b])) * np.sign(noises[a])
                total[self.modes_of(a), self.modes_of(b)] += shared
        return total

    def spectra(self, first: int, second: int) -> Array:
        """Of two fields, by position, with all their noise and in NaMaster's order."""
        total = self.with_isotropic_noise[self.modes_of(first), self.modes_of(second)].copy()
        if self.shares_noise(first, second):
            autos(total)[:] += math.sqrt(self.noises[first].level * self.noises[second].level)
        return total.reshape(-1, self.lmax + 1)

    def in_pixels(self) -> SkyModel:
        """With all white noise in the pixels, where a mask does not couple it as it does the sky.

        That costs a transform for each sky, and makes no difference away from the mask's edge.
        """
        return dataclasses.replace(self, noises=tuple(noise.in_pixels() for noise in self.noises))

    def ending_at(self, lmax: int) -> SkyModel:
        """The model of maps that hold nothing above `lmax`."""
        covariance = to_length(self.covariance[..., : lmax + 1], self.lmax)
        noises = tuple(noise.ending_at(lmax) for noise in self.noises)
        return dataclasses.replace(
            self, covariance=covariance, noises=noises, known=min(self.known, lmax)
        )

    @property
    def field(self) -> Observation:
        (field,) = self.fields
        return field

    @property
    def noise(self) -> GaussianNoise:
        (noise,) = self.noises
        return noise

    @property
    def uses_splits(self) -> bool:
        """Whether the noise is taken out by each field's own splits."""
        learnt = self.noise.learnt
        return learnt is not None and learnt.of_splits and self.field.split_weights is not None

    def without_noise(self) -> SkyModel:
        quiet = tuple(gaussian_noise(field, None, None) for field in self.fields)
        return dataclasses.replace(self, noises=quiet)

    def without_signal(self) -> SkyModel:
        return dataclasses.replace(self, covariance=0 * self.covariance)

    @functools.cached_property
    def signal(self) -> Array:
        """The spectra of T, or of E and B, without the monopole and dipole."""
        return autos(self.covariance) * (np.arange(self.lmax + 1) >= 2)

    @functools.cached_property
    def isotropic(self) -> Array:
        """The same, with the isotropic noise."""
        return autos(self.with_isotropic_noise) * (np.arange(self.lmax + 1) >= 2)

    def total(self, *, signal_is_dl: bool = False) -> Array:
        """The mean spectra of everything."""
        change = dl_to_cl(self.signal) - self.signal if signal_is_dl else 0
        return self.isotropic + change + self.noise.uneven_power(self.lmax)

    def sky_share(self, component: int, top: int) -> Array:
        """The part of each multipole's power that is not noise."""
        signal, total = (cl[component, : top + 1] for cl in (self.signal, self.total()))
        return np.divide(signal, total, out=np.zeros(top + 1), where=total > 0)

    def rms(self) -> float:
        return math.sqrt((self.total() * mode_density(self.lmax)).sum())

    def draw_alms(self, lmax: int, rng: np.random.Generator, count: int, nthreads: int) -> Array:
        """The alms of `count` unmasked skies, with the pixel noise drawn on coarse pixels."""
        alm = random_alm(self.isotropic[:, : lmax + 1], rng, count)
        if self.noise.white is not None:
            coarse = self.field.pixels.coarser(max(lmax, 32))
            self._add_noise(alm, self.noise.draw(coarse, rng, count), coarse, rng, nthreads)
        return alm

    def _add_noise(
        self,
        alm: Array,
        noise: Array,
        pixels: Pixelisation,
        rng: np.random.Generator,
        nthreads: int,
    ) -> None:
        """To alms. An unmasked sky has noise past a band's rings too, which wide needlets see."""
        alm += adjoint(noise, pixels.grid, alm_lmax(alm), nthreads, self.field.spin)
        if (span := pixels.span) != (0, np.pi):
            lmax = min(alm_lmax(alm), int(_BEYOND / (span[1] - span[0])))
            grid = gauss_grid(2 * lmax + 64)
            if (outside := (grid.theta < span[0]) | (grid.theta > span[1])).any():
                grid = grid.subset(outside)
                maps = rng.standard_normal((*alm.shape[:-1], grid.size), np.float32)
                maps *= grid.per_point(np.sqrt(self.noise.level / grid.area))
                add_alm(alm, adjoint(maps, grid, lmax, nthreads, self.field.spin))

    def add_pixel_noise(
        self,
        maps: Array,
        alm: Array,
        rng: np.random.Generator,
        nthreads: int,
        *,
        even: bool = False,
    ) -> None:
        """In place, to a sky's maps and to its alms. With `even`, the alms get the same noise at
        an even level, for which theory is exact."""
        if self.noise.white is not None:
            noise = self.noise.standard(pixels := self.field.pixels, rng, 1)[0]
            maps += noise * (sigma := self.noise.sigma(pixels))
            noise *= np.sqrt(self.noise.level / pixels.areas) if even else sigma
            self._add_noise(alm, noise, pixels, rng, nthreads)

    def draw(self, rng: np.random.Generator, nthreads: int) -> Array:
        """One unmasked sky at full resolution."""
        alm = random_alm(self.isotropic, rng, 1)[0]
        maps = synthesis(alm, self.field.pixels.grid, nthreads, self.field.spin)
        if self.noise.white is not None:
            maps += self.noise.draw(self.field.pixels, rng, 1)[0]
        return maps


def model_of(
    fields: Sequence[Observation],
    spectra: Mapping[tuple[int, int], Array],
    noises: Sequence[GaussianNoise] | None = None,
) -> SkyModel:
    """The model whose fields, by position, have these spectra as observed. Short ones go on."""
    for field in fields:
        field.require_templates()
    count, lmax = sum(len(f.polarisation.modes) for f in fields), max(f.reach for f in fields)
    model = SkyModel(
        tuple(field.without_maps() for field in fields),
        np.zeros((count, count, lmax + 1)),
        tuple(noises or (gaussian_noise(field, None, None) for field in fields)),
    )
    for (a, b), cl in spectra.items():
        end = max(min(fields[a].end, fields[b].end), cl.shape[1] - 1)
        block = model.covariance[model.modes_of(a), model.modes_of(b)]
        block[:] = to_length(continued(cl, end), lmax).reshape(block.shape)
        model.covariance[model.modes_of(b), model.modes_of(a)] = block.swapaxes(0, 1).copy()
    require_power(autos(model.covariance), "an auto-spectrum of the model")
    return model


def model_of_modes(field: Observation, signal: Array, noise: GaussianNoise) -> SkyModel:
    """The model of independent modes, which ends where their spectra `signal` do."""
    covariance = np.eye(len(signal))[..., None] * signal
    return SkyModel((field.without_maps(),), covariance, (noise,), known=signal.shape[1] - 1)
