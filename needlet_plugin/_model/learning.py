"""A model of the noise, learnt from maps that hold nothing else."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.observation import Observation
from .._core.splits import by_form, cross_form, parts_of, with_constant_weights
from .._core.tested_alms import tested_alms
from .._sphere.alm import (
    FWHM_PER_SIGMA,
    cross_spectrum,
    filter_alm,
    gaussian_beam,
    mode_density,
    smoothed,
    to_length,
)
from .._sphere.harmonics import adjoint, synthesis
from .._sphere.legendre import power_spectra
from .._sphere.pixelisation import Pixelisation
from .._support.types import Array, summed
from .filled import whitening
from .noise import GaussianNoise, Learnt, gaussian_noise
from .own_spectrum import smooth_spectra
from .scatter import MODEL_DOF, LowMultipoles
from .split_depths import split_depths

_DEPTH_MODES = 200  # behind each independent value of the depth
_DEPTH_LMAX = 512
_FEW_MODES = 10  # below this multipole, one map cannot tell its own power from the mask's leak
_BAND = 1.6  # the ratio of neighbouring bands' multipoles


def _finest(seen: Observation, spectrum: Array) -> tuple[Array, int, float]:
    """The square of a map's finest part, scaled to the power that it has if it is white; the
    multipole where that part starts, and its number of modes."""
    top, grid, threads = (
        min(seen.lmax, seen.pixels.exact_lmax, seen.end),
        seen.mask.grid,
        seen.nthreads,
    )
    maps, kept = (
        seen.unweighted_maps("measuring the noise").astype(np.float32),
        seen.mask.values > 0,
    )
    maps -= maps.mean(axis=1, where=kept, keepdims=True) * kept
    alm, areas = adjoint(maps, grid, top, threads, seen.spin), seen.pixels.areas
    maps -= synthesis(alm, grid, threads, seen.spin)
    squares = np.square(maps).mean(axis=0) * (areas / (1 - (top + 1) ** 2 * areas / (4 * np.pi)))
    if seen.band_limit is None and seen.pixels.mean(squares, kept) > 0.2 * spectrum[top]:
        return squares, top + 1, 4 * np.pi / seen.pixels.spacing**2 - (top + 1) ** 2
    window = whitening(spectrum, 5 * top // 6, top) * np.clip(
        6 * np.arange(top + 1) / top - 3, 0, 1
    )
    maps = synthesis(filter_alm(alm, window), grid, threads, seen.spin)
    return np.square(maps).mean(axis=0), top // 2, 0.5 * top**2


def _depth(seen: Observation, squares: Array, n_modes: float) -> Array:
    """The alms of the logarithm of a smooth local variance. What may be chance is taken out."""
    sigma = math.sqrt(_DEPTH_MODES / n_modes)
    lmax = int(np.clip(3.5 / sigma, 2, _DEPTH_LMAX))
    sigma, cells, threads = 3.5 / lmax, seen.pixels.coarser(2 * lmax), seen.nthreads
    kept = seen.mask.values > 0
    parts = np.array([seen.pixels.resample(one, cells) for one in (squares * kept, kept)], float)
    beam = gaussian_beam(sigma * FWHM_PER_SIGMA, lmax)
    total, cover = synthesis(
        filter_alm(adjoint(parts[:, None], cells.grid, lmax, threads), beam), cells.grid, threads
    )[:, 0]
    mean = cells.mean(parts[0]) / cells.mean(parts[1])
    logs = np.log(np.maximum((total / mean + 0.02) / (np.maximum(cover, 0) + 0.02), 1e-2))
    logs -= cells.mean(logs, parts[1])
    chance = 2 / (n_modes * sigma**2) / cells.mean(cover, parts[1])
    logs *= max(0.0, 1 - 1.5 * chance / max(cells.mean(logs**2, parts[1]), 1e-30))
    return adjoint(logs[None], cells.grid, lmax, threads)[0]


def _bands(top: int) -> Array:
    """Windows whose squares add up to 1, from l = 2."""
    count = max(2, math.ceil(math.log(top / 6) / math.log(_BAND)) + 1)
    peaks, ell = np.geomspace(min(6, top / 2), top / 1.15, count), np.arange(top + 1)
    hats = np.array([np.interp(np.log(ell + 1e-9), np.log(peaks), row) for row in np.eye(count)])
    return np.sin(np.pi / 2 * hats) * (ell >= 2)


def _band_maps(alms: Sequence[Array], window: Array, cells: Pixelisation, nthreads: int) -> Array:
    low = np.array([filter_alm(alm, window) for alm in alms], np.complex64)
    return synthesis(low[:, None], cells.grid, nthreads)[:, 0]


def _split_products(
    splits: Observation, mode: int, window: Array, cells: Pixelisation
) -> tuple[Array, float]:
    """The `noise_terms` of one band, and the power of the product of distinct splits."""
    splits = with_constant_weights(splits)
    alms = [tested_alms(part, None)[mode] for part in parts_of(splits)]
    parts, depths = _band_maps(alms, window, cells, splits.nthreads), split_depths(splits)
    power = cells.mean(by_form(cross_form(depths.mean_weights), list(parts), np.multiply))
    measure = np.broadcast_to(cells.areas, cells.grid.size).astype(np.float32)
    shape = power_spectra(window**2 / (window**2 @ mode_density(len(window) - 1)), 2)[1]
    return depths.noise_terms(parts, cells.grid, measure, shape, splits.nthreads), power


class _BandNoise(NamedTuple):
    """What one band of one mode shows. The first four are as in `Learnt`."""

    follows: Any
    misfit: Any
    unmodelled: Any
    n_modes: Any
    uneven_excess: Any  # the variance of a power over the model's, for being more uneven ...
    stripe_excess: Any  # ... and for not being isotropic
    dof: Any  # of the latter


def _band_noise(
    seen: Observation,
    pairs: Sequence[tuple[Array, Array]],
    splits: Observation | None,
    mode: int,
    window: Array,
    white: float,
    depth: Array,
) -> _BandNoise:
    """Of the band, the share `white` is modelled as following the depth."""
    window = np.trim_zeros(window, "b")
    top, threads = len(window) - 1, seen.nthreads
    cells = seen.pixels.coarser(max(top, 32))
    mask = seen.pixels.resample(seen.mask.values / seen.mask.peak, cells) ** 2
    pattern = np.exp(synthesis(depth[None], cells.grid, threads)[0])
    pattern = pattern / cells.mean(pattern, mask) - 1
    powers = [
        smoothed(summed(cross_spectrum(p[k], p[k], top) for p in pairs)[None])[0] / len(pairs)
        for k in (0, 1)
    ]
    total, noise = (window**2 * cl @ mode_density(top) for cl in powers)
    local = mask**2 * (1 + min(1, noise / total) * white * pattern) * (1 + white * pattern)
    shape = power_spectra(window**2, 2)[1]
    low = LowMultipoles(cells.grid, cells.mean(local) ** 2 / cells.mean(local**2), top, shape)
    expected = 4 * np.pi * (window**4 * powers[0] * powers[1]) @ mode_density(top)
    modelled, squared = cells.mean(local) / cells.mean(mask) ** 2, 0.0
    found, second, fourth = 0.0, np.zeros(len(mask)), np.zeros(len(mask))
    scaled = window / noise**0.5  # which keeps single precision in range
    of_splits = splits and _split_products(splits, mode, scaled, cells)
    for k, pair in enumerate(pairs):
        sky, own = _band_maps(pair, scaled, cells, threads)
        product, squares = of_splits[0][k] if of_splits else sky * own, own * own
        product -= cells.mean(product) * squares  # what is left of unequal depths
        found += float(low.variance(product * cells.areas.astype(np.float32), threads)) * noise**2
        squared += cells.mean(product**2) / cells.mean(sky**2) / cells.mean(squares) / len(pairs)
        second += squares
        fourth += squares * squares
    # The model's power is the sky's plus the differences'. With wrong weights the mean has another.
    own_power = cells.mean(second) / len(pairs)
    excess = cells.mean(sky**2) / max(of_splits[1] + own_power, own_power / 2) if of_splits else 1
    good, spread = 1.0 * (mask > 0.5 * mask.max()), cells.mean(pattern**2, mask)
    n_modes = (
        len(pairs) * cells.mean(good) * (window**2 @ mode_density(top)) ** 2 / shape[0] * 4 * np.pi
    )
    slope = cells.mean(second * pattern) / cells.mean(second) / max(spread, 1e-30)
    trust = spread * n_modes / (spread * n_modes + 20)
    follows = float(np.clip(white + trust * (slope - white), 0, 1))
    model = np.maximum(mask, 1e-6) * (1 + follows * pattern)
    kurtosis = (
        len(pairs) * cells.mean(fourth / model**2, good) / cells.mean(second / model, good) ** 2
    )
    measured = found / len(pairs) / max(1 - 1 / low.dof, 0.5)  # its mean was taken out
    return _BandNoise(
        follows=follows,
        misfit=kurtosis / 3 - 1,
        unmodelled=(follows - white) ** 2 * spread,
        n_modes=n_modes,
        uneven_excess=squared / modelled * excess,
        stripe_excess=measured / expected / squared,
        dof=low.dof * len(pairs),
    )


def _band_average(values: Array, weights: Array) -> tuple[Array, Array]:
    """Over each band and, at half the weight, its neighbours; and the sum of those weights. The
    scatter changes slowly with scale, so they can lend each other their modes."""
    near = sum(np.eye(values.shape[-1], k=k) / (1 + abs(k)) for k in (-1, 0, 1))
    return (values * weights) @ near / (weights @ near), weights @ near


def learn(
    pairs: Iterable[tuple[Observation | None, Observation]], most_pairs: int = 8
) -> GaussianNoise:
    """From maps of noise, each with the mean of splits that it belongs to, or else with None."""
    kept: list[tuple[Array, Array]] = []
    count, measured, squares = 0, np.zeros(1), np.zeros(1)
    for mean, seen in pairs:
        alm, count = tested_alms(seen, None), count + 1
        measured = measured + (own := np.array([cross_spectrum(row, row) for row in alm]))
        unmasked = (
            smoothed(own).mean(axis=0) * seen.mask.peak**2 / seen.pixels.mean(seen.mask.values**2)
        )
        finest, start, n_modes = _finest(seen, unmasked)
        squares = squares + finest
        if len(kept) < most_pairs * (1 + (mean is None)):
            kept.append((alm if mean is None else tested_alms(mean, None), alm))
    if mean is None:
        kept = [(first[1], second[1]) for first, second in zip(kept[::2], kept[1::2], strict=False)]
    spectra, masked = smooth_spectra(seen, seen.mask, np.divide(measured, count))
    if mean is not None:  # the noise of splits only sets errors, so too much of it is safe
        spectra[:, :_FEW_MODES] = np.maximum(spectra, masked)[:, :_FEW_MODES]
    squares, top = np.divide(squares, count), min(spectra.shape[1] - 1, seen.end)
    depth, weights = _depth(seen, squares, n_modes * count * len(spectra)), seen.mask.values**2
    exact = min(top, seen.pixels.exact_lmax)
    level = 0.0
    if start > exact:  # the noise reaches the pixels' size
        level = seen.pixels.mean(squares, weights)
        floor = spectra[:, 3 * exact // 4 : exact + 1].mean(axis=1).min()
        level = floor if level > 0.8 * floor else level  # which is known less well
    pattern = np.exp(synthesis(depth[None], seen.mask.grid, seen.nthreads)[0])
    size = seen.pixels.mean(pattern, weights)
    depth[0] -= math.log(size) * math.sqrt(4 * np.pi)
    spectra, windows = np.maximum(spectra, level)[:, : top + 1], _bands(exact)
    weights = windows**2 * mode_density(exact)
    bands = [
        [
            _band_noise(seen, [(a[m], b[m]) for a, b in kept], mean, m, window, white, depth)
            for window, white in zip(
                windows,
                level * weights.sum(axis=1) / np.maximum(weights @ cl[: exact + 1], 1e-300),
                strict=True,
            )
        ]
        for m, cl in enumerate(spectra)
    ]
    stats = _BandNoise(*np.transpose(bands, (2, 0, 1)))
    uneven = _band_average(stats.uneven_excess, weights=stats.n_modes)[0]
    striped, dof = _band_average(stats.stripe_excess, weights=stats.dof)
    scatter = uneven * (1 + np.maximum(striped - 1, 0) * dof / (dof + MODEL_DOF))
    by_ell = to_length(np.array([*stats[:4], scatter, dof]) @ windows**2, seen.reach)
    by_ell[..., exact + 1 :] = by_ell[..., exact, None]
    by_ell[..., :2] = by_ell[..., 2, None]
    isotropic = np.einsum("ab,al->abl", np.eye(len(spectra)), spectra - level)
    isotropic = isotropic.reshape(-1, top + 1)[:, : exact + 1]
    noise = gaussian_noise(seen, isotropic, None)
    return dataclasses.replace(
        noise,
        white=level * pattern / size if level else None,
        level=level,
        learnt=Learnt(depth, start, count, mean is not None, *by_ell),
    )


def noise_of_splits(seen: Observation) -> GaussianNoise:
    """That of the mean. The field keeps it."""
    if not seen.differences:
        raise ValueError(
            "the noise of splits is measured from their maps, which are not here: pass "
            "noise=NeedletNoise.from_splits(field), for a field from NeedletField.from_splits"
        )
    return seen.cache(_of_splits, seen)


def _of_splits(seen: Observation) -> GaussianNoise:
    return learn((seen, difference) for difference in seen.differences)
