"""The filter that best shows a point source, and its scatter at each place."""

import functools
import math

import numpy as np

from ..._core.observation import Observation
from ..._core.splits import mean_weights, parts_of
from ..._distributions.distributions import ramp
from ..._distributions.peak_heights import PeakHeights
from ..._drawing.sky import footprint_of
from ..._model.filled import FilledView, bright_limit, whitening
from ..._model.noise import is_uneven, local_variance
from ..._model.sky import SkyModel
from ..._scales.split_noise import LocalNoise, filled_scale, local_noise
from ..._simulation.engine import Engine
from ..._simulation.skies import ModelSkies
from ..._sphere.alm import (
    FWHM_PER_SIGMA,
    alm_lmax,
    cross_spectrum,
    filter_alm,
    gaussian_beam,
    mode_density,
    smoothed,
)
from ..._sphere.directions import tangent_axes, vectors_of
from ..._sphere.extrema import SampledField
from ..._sphere.harmonics import adjoint, synthesis
from ..._sphere.healpix_pixels import even_cells
from ..._sphere.legendre import to_angle
from ..._support.cache import fingerprint
from ..._support.streams import Stream
from ..._support.types import Array

_FLAT = 0.4  # the filter is tapered above this share of 3 NSIDE, which keeps its side lobes low
_STEPS = np.array([1.2, 1.7, 2.3, 3, 4, 6, 8, 12])  # distances from the mask, in pixels
_SKIES_FOR_PIXELS, _COARSE_GRID = 8, 150_000  # skies, and the points below which they are drawn
_SAMPLE = 100_000
_LOCAL_MODES = 1000  # in each estimate of the local scatter, which is then good to 2%
#: The same for the noise of splits. Under stripes 50 and 150 both keep the false detections at
#: their rate, and 150 raise the threshold by 3% at most.
_SPLIT_MODES = 150
CELLS = even_cells(64)  # on which the local scatter is held


def _clipped_rms(values: Array) -> float:
    """The rms of a normal sample that has a few outliers."""
    rms = 1.4826 * np.median(np.abs(values))
    for _ in range(3):
        rms = math.sqrt(np.mean(values[np.abs(values) <= 3.5 * rms] ** 2) / 0.99389)
    return float(rms)


def own_filled_spectrum(view: FilledView, alm: Array) -> Array:
    """The smooth spectrum of a filled map on the observed sky, little moved by bright points."""
    lmax, weights = alm_lmax(alm), view.weights
    total = smoothed(cross_spectrum(alm, alm)[None])[0]
    if not total.max() > 0:
        raise ValueError("the map has no power at l >= 2, so it has no spectrum: check the map")
    total = np.maximum(total, 1e-12 * total.max())
    white = synthesis(filter_alm(alm, whitening(total, lmax, lmax))[None], view.grid, view.nthreads)
    limit = 4 * _clipped_rms(white[0, weights > 0][:: 1 + view.grid.size // _SAMPLE])
    cut = adjoint(np.clip(white, -limit, limit) * weights, view.grid, lmax, view.nthreads)[0]
    total *= smoothed(cross_spectrum(cut, cut)[None])[0] / view.field.pixels.mean(weights**2)
    return total[None]


class MatchedFilter:
    """Its output is a source's integral over the sky, in the map's unit times steradians."""

    def __init__(self, model: SkyModel, end: int, engine: Engine) -> None:
        """For maps that hold nothing above the multipole `end`."""
        total, field = model.total()[0], model.field
        self.model, self.fingerprint = model, fingerprint(model, end, engine)
        self.view = view = FilledView(field)
        top, beam = min(end, bright_limit(total)), field.whole_beam[: field.pixels.lmax + 1]
        density, self._skies = (
            mode_density(top),
            ModelSkies(model, engine.seed, (Stream.SOURCES,), top),
        )
        taper = whitening(np.ones(top + 1), int(_FLAT * top), top) * (
            np.arange(top + 1) >= model.lmin
        )
        window = taper * beam[: top + 1] / np.maximum(total[: top + 1], 1e-12 * total.max())
        self.window = window / (window * beam[: top + 1] @ density)
        self.peak = float(beam @ mode_density(len(beam) - 1))  # of a source whose integral is 1
        self.beam_end = float(beam[-1] / beam.max())
        self.fwhm = math.sqrt(4 * math.log(2) / (np.pi * self.peak))
        self.heights = PeakHeights(filtered := self.window**2 * total[: top + 1])
        self._modes = 4 * np.pi * (filtered @ density) ** 2 / (filtered**2 @ density)
        self._response = self.window * beam[: top + 1]
        self.footprint = footprint_of(view.cut.weights, field.pixels)
        variance = np.full(view.grid.size, self.window**2 * total[: top + 1] @ density, np.float32)
        if is_uneven(model.noise):
            variance += local_variance(model.noise, field, self.window, view.grid)
            variance -= model.noise.level * self.window**2 @ density
        self._zone, self._gain = self._zones(), variance**-0.5 if model.uses_splits else None
        factors, self._disturbed = self._edge_effects(variance, engine)
        self._errors = np.where(view.weights > 0, np.sqrt(variance * factors), np.inf)
        self.least_error = float(self._errors.min())
        #: The share of the observed sky where the errors are on the safe side.
        self.edge_share = field.pixels.mean(self._disturbed[self._zone], view.weights > 0)
        self.count = self.heights.count * field.pixels.mean(view.weights > 0)

    def _zones(self) -> Array:
        """For each pixel, the step of `_STEPS` that its distance from the mask falls in."""
        view = self.view
        zone, pixel = np.full(view.grid.size, len(_STEPS), np.int8), view.field.pixels.spacing
        for pixels, chords in view.field.pixels.near_edge(
            view.weights > 0, _STEPS[-1] * pixel, view.nthreads
        ):
            zone[pixels] = np.searchsorted(_STEPS * pixel, chords)
        return zone

    def _pair(self, index: int, nthreads: int) -> Array:
        """One filtered sky on the observed pixels: as it is analysed, and as it truly is."""
        view, top = self.view, len(self.window) - 1
        maps, alm = self._skies.draw(index, nthreads)
        pair = filter_alm(np.array([view.simulated(maps, top, nthreads), alm]), self.window)
        return synthesis(pair, view.grid, nthreads, rings=view.cut.observed_rings)[
            :, 0, view.weights > 0
        ]

    def _edge_effects(self, variance: Array, engine: Engine) -> tuple[Array, Array]:
        """By pixel, a factor on the variance; and by zone, whether the mask disturbs the filter.

        The factor is the zone's measured one, and near the mask on the safe side: there the
        variance also changes along the edge, and the noisiest places would make the false
        detections. On a coarse grid such places, and the poles, are a large part of the sky. Skies
        are cheap there, so a pixel that is disturbed more than its zone gets its own factor.
        """
        view = self.view
        least = _SKIES_FOR_PIXELS if view.grid.size < _COARSE_GRID else 1
        count, observed = int(np.clip(4e5 // view.grid.size, least, 64)), view.weights > 0
        sums, zone = np.zeros((3, len(_STEPS) + 1)), self._zone[observed]
        areas = np.broadcast_to(view.field.pixels.areas, len(observed))[observed]
        own_gap = np.zeros(len(zone)) if count >= _SKIES_FOR_PIXELS else None
        for pair in engine.run(self._pair, range(count), "skies for the filter"):
            seen, true = pair / np.sqrt(variance[observed])
            for row, values in zip(sums, (true, seen, seen - true), strict=True):
                row += np.bincount(zone, np.square(values) * areas, len(row))
            if own_gap is not None:
                own_gap += np.square(seen - true) / count
        ratio, gap = sums[1:] / np.maximum(sums[0], 1e-300)
        excess = np.maximum(gap - (gap[-1] if sums[0, -1] else 0), 0)
        factors = np.where(excess > 0.02, np.maximum(ratio, 1) + excess / 2, ratio)[self._zone]
        if own_gap is not None:
            own = ratio[zone] + own_gap - gap[zone]  # an independent disturbance adds its variance
            factors[observed] = np.maximum(factors[observed], own)
            # A peak lies between the pixels' centres, often towards a more disturbed neighbour.
            around = np.r_[factors * observed, 0][
                view.field.pixels.neighbours(np.arange(len(factors)))
            ]
            factors = np.sqrt(factors * np.maximum(around.max(axis=1), factors * observed))
        return factors, excess > 0.03

    def noise_of(self, seen: Observation) -> LocalNoise:
        """What splits with constant weights show of the noise around each pixel."""
        alms = [self.view.alms(part, seen.pixels.lmax)[0] for part in parts_of(seen)]
        assert self._gain is not None
        scale, maps = filled_scale(self.view, self.model, self.window, self._gain, alms)
        return local_noise(scale, maps, mean_weights(seen), seen.nthreads, _SPLIT_MODES)

    def flux_share(self, parts: Array) -> float:
        """The share of a source's flux that lies in these parts of each multipole."""
        top = len(self._response) - 1
        return float(parts[: top + 1] * self._response @ mode_density(top))

    def expected(self, snr: Array) -> Array:
        """How many maxima a sky of the model has above these heights."""
        return self.count * self.heights.pvalue(snr)

    def errors(self, vectors: Array) -> tuple[Array, Array]:
        """The scatter in these directions, infinite under the mask; and whether it is near."""
        pixels = self.view.field.pixels.pixels_at(vectors)
        return self._errors[pixels], self._disturbed[self._zone[pixels]]

    @functools.cached_property
    def _sample(self) -> tuple[Array, Array]:
        """Even directions away from the mask, and the errors there."""
        count = min(_SAMPLE, self.view.grid.size)
        places = np.arange(count) + 0.5  # a Fibonacci lattice, which fits no grid
        vectors = vectors_of(np.arccos(1 - 2 * places / count), places * np.pi * (3 - 5**0.5))
        errors, near = self.errors(vectors)
        used = np.isfinite(errors) & ~near
        used = used if used.sum() > 200 else np.isfinite(errors)
        return vectors[used], errors[used]

    def scatter(self, sampled: SampledField, variance: Array) -> tuple[float, float, Array]:
        """A filtered map's rms over the model's, whose variance is first multiplied by each
        pixel's `variance`; how plainly the model fails, from 0 to 1; and a coarse map of how the
        rms varies beyond chance, as under unmodelled noise or foregrounds."""
        vectors, errors = self._sample
        values = sampled.at(vectors) / errors
        values /= np.sqrt(variance[self.view.field.pixels.pixels_at(vectors)])
        rms, share = _clipped_rms(values), len(values) / min(_SAMPLE, self.view.grid.size)
        n_modes = 1 / (1 / len(values) + 1 / (self._modes * share))
        uncertainty, width = math.sqrt(0.5 / n_modes), math.sqrt(_LOCAL_MODES * share / n_modes)
        differs = float(ramp(abs(rms - 1) / (0.03 + 4 * uncertainty), 0.75))
        if n_modes < 4 * _LOCAL_MODES:
            return rms, differs, np.ones(CELLS.grid.size)
        grid, cells = CELLS.grid, CELLS.pixels_at(vectors)
        squares = np.minimum((values / rms) ** 2, 3.5**2)
        sums = np.array(
            [[np.bincount(cells, w, grid.size)] for w in (squares, np.ones(len(cells)))]
        )
        beam = gaussian_beam(width * FWHM_PER_SIGMA, CELLS.exact_lmax)
        total, count = synthesis(filter_alm(adjoint(sums, grid, len(beam) - 1, 1), beam), grid, 1)[
            :, 0
        ]
        prior = 0.1 * count.max()
        local = (
            (np.maximum(total, 0) + prior * squares.mean())
            / (np.maximum(count, 0) + prior)
            / squares.mean()
        )
        uneven = float(ramp(local[cells].var() / (2 * 2 / _LOCAL_MODES), 0.75))
        # The estimate's own error adds to the false detections, most of which are near 4 sigma.
        return rms, max(differs, uneven), (local * (1 + 8 / _LOCAL_MODES)) ** (uneven / 2)

    def scatter_around(self, sampled: SampledField, vectors: Array, fluxes: Array) -> Array:
        """A robust rms of the filtered map on four rings about each source, less that source."""
        radii = np.repeat([2.0, 3.0, 4.0, 5.0], 16) / math.sqrt(self.heights.count)
        turns = np.arange(len(radii)) * np.pi / 8 * 1.02
        offsets = np.sin(radii)[:, None] * np.c_[np.cos(turns), np.sin(turns)]
        own = np.interp(2 * np.sin(radii / 2), *self.profile)
        points = np.cos(radii)[:, None] * vectors[:, None] + offsets @ tangent_axes(vectors)
        return 1.4826 * np.median(np.abs(sampled.at(points) - fluxes[:, None] * own), axis=1)

    @functools.cached_property
    def profile(self) -> tuple[Array, Array]:
        """Chords from a source, and its filtered map there over its peak."""
        theta = np.linspace(0, min(np.pi, 300 / len(self.window)), 3001)
        return 2 * np.sin(theta / 2), to_angle(self._response, theta)
