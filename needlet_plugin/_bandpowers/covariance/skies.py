"""Simulated skies that several fields see together."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import hadamard

from ..._core.observation import LOST_TEMPLATES, Observation
from ..._core.spectra import require_power, spectra_named
from ..._sphere.alm import continued, filter_alm, to_length
from ..._sphere.coupling import spectrum_names
from ..._sphere.harmonics import synthesis
from ..._support.types import Array
from ..bias.noise import white_floor


@dataclass(frozen=True, eq=False)
class JointSky:
    """Gaussian fields with any spectra between them, and independent noise in their pixels."""

    fields: Sequence[Observation]
    covariance: Array  # (n, n, lmax+1), over every mode of every field, as observed
    variances: Sequence[Array | None]

    @functools.cached_property
    def starts(self) -> Array:
        """Where each field's modes begin among all the modes."""
        return mode_starts(self.fields)

    @functools.cached_property
    def _root(self) -> Array:
        """The weight of each independent source in each mode, by multipole."""
        sigma = np.sqrt(np.einsum("aal->la", self.covariance))
        scale = np.where(sigma > 0, sigma, 1)
        correlation = np.moveaxis(self.covariance, -1, 0) / scale[:, :, None] / scale[:, None]
        values, vectors = np.linalg.eigh(correlation)
        # Spectra are often rounded, and at multipoles with next to no power they may be anything.
        matters = (sigma > 1e-4 * sigma.max(axis=0)).all(axis=1, where=sigma > 0)
        if (bad := matters & (values[:, 0] < -0.02)).any():
            raise ValueError(
                f"at l = {bad.argmax()} a cross-spectrum is larger than its auto-spectra allow: "
                "check the spectra's order, and that the auto-spectra include any noise"
            )
        root = sigma[:, :, None] * vectors * np.sqrt(np.maximum(values, 0))[:, None]
        return np.moveaxis(root[..., values.max(axis=0) > 1e-9], 0, -1)

    def total(self, first: int, second: int) -> Array:
        """The spectra of two fields, by position, with their mean pixel noise."""
        rows, columns = (slice(*self.starts[k : k + 2]) for k in (first, second))
        total, seen = self.covariance[rows, columns].copy(), self.fields[first]
        if first == second and (variance := self.variances[first]) is not None:
            squares = None if seen.mask.weights is None else seen.mask.weights**2
            level = np.average(np.broadcast_to(variance, seen.npix), weights=squares)
            total += np.eye(len(total))[..., None] * (level * 4 * np.pi / seen.npix)
        return total.reshape(-1, total.shape[-1])

    def group(self, size: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        """For each of `size` skies, a power of 2, every field's alms.

        Each mode is +1 or -1 times its rms, and across the group each run of `size` modes
        follows orthogonal patterns. The skies have the right covariance, which is all that a
        quadratic statistic's mean needs, and the few modes of coarse scales do not scatter.

        Each run is dealt its patterns in a new order. A product of two patterns is a third, so
        in one fixed order the cross-spectra of two groups would take `size` values, not size**2.
        """
        lmax, n_sources = self.covariance.shape[-1] - 1, self._root.shape[1]
        m, ell = np.triu_indices(lmax + 1)
        place = np.stack([ell**2 + np.maximum(2 * m - 1, 0), ell**2 + 2 * m], axis=-1)
        runs = np.tile(np.arange(size, dtype=np.int8), ((lmax + 1) ** 2 // size + 1, 1))
        place = rng.permuted(runs, axis=1).ravel()[place]
        amplitude = np.where(m[:, None] == 0, [1.0, 0.0], 0.5**0.5).astype(np.float32)
        signs = rng.choice(np.array([-1, 1], np.int8), (n_sources, *place.shape))
        patterns = np.array([rng.permutation(hadamard(size, np.int8)) for _ in range(n_sources)])
        for rows in patterns.swapaxes(0, 1):
            sources = (
                (rows[:, place] * signs * amplitude).astype(float, order="C").view(complex)[..., 0]
            )
            yield [self._observe(k, sources, rng) for k in range(len(self.fields))]

    def _observe(self, k: int, sources: Array, rng: np.random.Generator) -> Array:
        seen, variance = self.fields[k], self.variances[k]
        rows = self._root[self.starts[k] : self.starts[k + 1]]
        if len(sources):
            alm = np.array([sum(map(filter_alm, sources, row)) for row in rows])
            maps = synthesis(alm, seen.mask.grid, seen.nthreads, seen.spin)
        else:
            maps = np.zeros((len(rows), seen.npix))
        if variance is not None:
            maps += np.sqrt(variance) * rng.standard_normal(maps.shape, np.float32)
        return seen.observe(maps).alms()


def mode_starts(fields: Sequence[Observation]) -> Array:
    return np.cumsum([0, *(len(seen.polarisation.modes) for seen in fields)])


def joint_sky(
    fields: Sequence[Observation],
    spectra: Mapping[tuple[int, int], Array],
    noise: Mapping[int, Array],
    variances: Mapping[int, Array],
) -> JointSky:
    """The sky whose fields, by position, have these spectra (with beams) and this noise.

    Spectra that end early are continued by `continued`.
    """
    if any(seen.lost_templates for seen in fields):
        raise ValueError(LOST_TEMPLATES)
    starts, lmax = mode_starts(fields), max(seen.reach for seen in fields)
    covariance, pixel_noise = np.zeros((starts[-1], starts[-1], lmax + 1)), dict(variances)

    def block(a: int, b: int) -> Array:
        return covariance[starts[a] : starts[a + 1], starts[b] : starts[b + 1]]

    for (a, b), cl in spectra.items():
        top = min(fields[a].reach, fields[b].reach)
        block(a, b)[:] = to_length(continued(cl, top), lmax).reshape(block(a, b).shape)
        block(b, a)[:] = block(a, b).swapaxes(0, 1).copy()
    for k, cl in noise.items():
        floor, identity = white_floor(cl), np.eye(len(block(k, k)))[..., None]
        excess = continued(cl, fields[k].reach).reshape(*identity.shape[:2], -1) - floor * identity
        excess[..., :2] = np.maximum(excess[..., :2], 0)
        block(k, k)[:] += to_length(excess, lmax)
        if floor:
            pixel_noise[k] = pixel_noise.get(k, 0) + np.array(floor * fields[k].npix / (4 * np.pi))
    require_power(np.einsum("aal->al", covariance), "an auto-spectrum of the model")
    return JointSky(fields, covariance, [pixel_noise.get(k) for k in range(len(fields))])


def beamed(cl: Any, first: Observation, second: Observation, what: str = "cl") -> Array:
    """A user's spectra of two fields times their beams, as far as all of them go."""
    names = spectrum_names(first.polarisation, second.polarisation)
    keep = min(first.reach, second.reach, len(first.beam) - 1, len(second.beam) - 1)
    spectra = spectra_named(cl, names, what, min(first.lmax, second.lmax), keep)
    return spectra * (first.beam[: spectra.shape[1]] * second.beam[: spectra.shape[1]])


def noise_spectra(noise: Any, seen: Observation) -> Array:
    """A user's noise spectra of one field. One spectrum serves for both E and B."""
    if seen.spin and not isinstance(noise, Mapping):
        rows = [noise] if np.ndim(noise[0]) == 0 else noise
        noise = {"EE": rows[0], "BB": rows[-1]} if len(rows) < 3 else noise
    names = spectrum_names(seen.polarisation, seen.polarisation)
    return spectra_named(noise, names, "noise", seen.lmax, seen.reach)
