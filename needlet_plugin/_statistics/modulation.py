"""Is the sky brighter on one side: T (1 + A n.p), with an amplitude A and a direction p?"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.field import NeedletField, observation_of
from .._core.mask import Mask
from .._core.observation import Observation, tested_mode
from .._core.spectra import GivenSpectra
from .._core.splits import (
    by_form,
    cross_form,
    mean_weights,
    parts_of,
    require_splits,
    with_constant_weights,
)
from .._core.unstated import require_window
from .._distributions.distributions import moments_error
from .._distributions.null_sample import NullSample
from .._drawing.axes import COLOURS, legend_below
from .._drawing.sky import draw_footprint, footprint_of, mark_direction
from .._model.arguments import tested_model
from .._model.filled import FilledView
from .._model.galaxy import explained
from .._model.noise_errors import noise_model_fails, unknown_noise
from .._model.scatter import LONG_STRIPES
from .._model.sky import SkyModel
from .._model.split_depths import SplitDepths, split_depths
from .._scales.scales import split_noise_variance
from .._simulation.campaign import Campaign
from .._simulation.checkpoint import Measured
from .._simulation.engine import Engine
from .._simulation.skies import ModelSkies
from .._sphere.alm import filter_alm, mode_density
from .._sphere.directions import lonlat_of
from .._sphere.grids import gauss_grid
from .._sphere.harmonics import synthesis
from .._sphere.threads import batches
from .._support.cache import fingerprint
from .._support.caveats import Caveat
from .._support.limits import whole_number
from .._support.result import VALIDATED_FLOOR, Test, axes_or_new
from .._support.streams import Stream
from .._support.types import Array, Axes, Default, Progress
from .modulation_noise import DipoleNoise

_SKIES, _MODULATED = 400, 24
_STAGE = "skies for the modulation"
_MOST_LIMITS = 64
_USUAL_LMAX = Default(64)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModulationFit(Test):
    """The best-fitting dipole modulation. After a scan, it is that of the most significant lmax.

    Attributes
    ----------
    amplitude, error : float
        A, and the scatter of each of its three components.
    chance_amplitude : float
        The mean amplitude of skies that have none. An amplitude is never negative.
    lon_deg, lat_deg : float
        The direction of most power, in the map's coordinates.
    pvalue : float
        Of there being no modulation. It allows for any scan.
    lmin, lmax : int
    lmaxes, amplitudes, errors, chance_amplitudes, pvalues : arrays
        The same for each lmax alone.
    mode : str
    """

    amplitude: float
    error: float
    chance_amplitude: float
    lon_deg: float
    lat_deg: float
    lmin: int
    lmax: int
    lmaxes: Array
    amplitudes: Array
    errors: Array
    chance_amplitudes: Array
    pvalues: Array
    mode: str
    _footprint: Array

    def _title(self) -> str:
        return f"Dipole modulation ({self.mode}), from l = {self.lmin}"

    def _columns(self) -> dict[str, Any]:
        columns = self.lmaxes, self.amplitudes, self.errors, self.chance_amplitudes, self.pvalues
        return dict(
            zip(("lmax", "amplitude", "error", "by_chance", "pvalue"), columns, strict=True)
        )

    def _meta(self) -> dict[str, Any]:
        names = "mode amplitude error lon_deg lat_deg lmin lmax"
        return {name: getattr(self, name) for name in names.split()} | super()._meta()

    def _footer(self) -> list[str]:
        scan = ", allowing for the scan" * (len(self.lmaxes) > 1)
        return [
            f"To l = {self.lmax}: A = {self.amplitude:.3g} towards ({self.lon_deg:.0f}, "
            f"{self.lat_deg:.0f}) deg, where a sky with none gives {self.chance_amplitude:.3g} on "
            f"average; {self._stated()}{scan}.",
        ]

    def plot(self, ax: Axes | None = None, *, scan: bool | None = None) -> Axes:
        """Draw the direction on the sky, in a circle of about its 68% uncertainty.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        scan : bool, optional
            Draw the amplitude against lmax instead, as is done by default after a scan.

        Returns
        -------
        matplotlib.axes.Axes
        """
        title = f"Dipole modulation ({self.mode}): {self._stated()}"
        if not (len(self.lmaxes) > 1 if scan is None else scan):
            ax, radius = (
                draw_footprint(ax, self._footprint, zoom=False),
                self.error / self.amplitude,
            )
            mark_direction(ax, self.lon_deg, self.lat_deg, np.arctan(1.5 * radius))
            chance = f"{self.chance_amplitude:.2g} by chance"
            ax.set_title(f"{title}\nthe brighter side: A = {self.amplitude:.2g}, and {chance}")
            return ax
        ax = axes_or_new(ax)
        ax.plot(self.lmaxes, self.chance_amplitudes, "_--", color="0.4", label="by chance")
        ax.errorbar(
            self.lmaxes, self.amplitudes, self.errors, fmt="o", color=COLOURS[0], label="map"
        )
        ax.set(xlabel=r"$\ell_\mathrm{max}$", ylabel="amplitude", title=title, ylim=(0, None))
        legend_below(ax)
        return ax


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


class ModulationFitter:
    """The fit for one field's mask and multipoles."""

    def __init__(
        self,
        seen: Observation,
        model: SkyModel,
        mode: str,
        engine: Engine,
        lmin: int = 2,
        lmax: int | Sequence[int] = _USUAL_LMAX,
    ) -> None:
        self.model, self._mode, self._engine = (model := model.in_pixels()), mode, engine
        most, component = (
            min(seen.lmax, seen.pixels.exact_lmax, seen.end, model.known),
            int(mode == "B"),
        )
        lmax = min(lmax, most) if isinstance(lmax, Default) else lmax
        lmin = max(whole_number(lmin, "lmin", 2, most - 1), model.lmin)
        tops = sorted(
            {whole_number(top, "lmax", lmin + 1, most) for top in np.ravel(lmax).tolist()}
        )
        whole_number(len(tops), "the number of values of lmax", 1, _MOST_LIMITS)
        signal, total = (cl[component, : tops[-1] + 1] for cl in (model.signal, model.total()))
        if not (signal[lmin : tops[0] + 1] > 0).any() or not (total[lmin:] > 0).all():
            raise ValueError(
                "the model has no power at some of these multipoles: choose others, or add its "
                "noise"
            )
        require_window(seen, tops[-1], model.sky_share(component, tops[-1]))
        self.ells = [lmin, *tops]
        self._modulation = seen.mask.cache(Modulation, model, component, lmin, tops, engine)
        window = (np.arange(tops[-1] + 1) >= lmin) * np.sqrt(signal) / np.maximum(total, 1e-300)
        fails = noise_model_fails(model, component, window[None], tails=True)[0]
        self._noise_is_unknown = fails and not model.uses_splits
        self.measure = self._modulation.measure

    def result(self, seen: Observation, samples: Mapping[str, NullSample] | None) -> ModulationFit:
        """The `samples` are of what `measure` gives on a user's simulations."""
        modulation, (lmin, *tops) = self._modulation, self.ells
        sample = samples["dipoles"] if samples else modulation.null_sample(seen, self._engine)
        text = f"The mean, error and p-value are from {len(sample)} "
        caveats = [
            Caveat("method", text + ("simulations." if samples else "skies of the model.")),
            *sample.caveats,
        ]
        if self._noise_is_unknown and not samples:
            caveats.append(unknown_noise())

        dipoles = np.r_[[self.measure(seen)["dipoles"]], sample.values] - sample.mean()
        vectors = np.linalg.solve(modulation.response, dipoles[..., None])[..., 0]
        vector, sample = vectors[0], NullSample(vectors[1:])
        chi2, null_chi2, pvalues = sample.hotelling(vector)
        best, pvalue = int(pvalues.argmin()), float(pvalues.min())
        if len(tops) > 1:
            scanned = null_chi2.of_squares(functools.partial(np.max, axis=-1)).pvalue(chi2)
            pvalue = float(np.clip(scanned, pvalue, len(tops) * pvalue))
        amplitudes = np.linalg.norm(vector, axis=1)
        chance = np.linalg.norm(sample.values, axis=2).mean(axis=0)
        errors = np.sqrt(np.einsum("laa->l", sample.covariance()) / 3)
        lon, lat = lonlat_of(vector[best] / amplitudes[best])
        result = ModulationFit(
            amplitude=float(amplitudes[best]),
            error=float(errors[best]),
            chance_amplitude=float(chance[best]),
            lon_deg=float(lon),
            lat_deg=float(lat),
            pvalue=pvalue,
            lmin=lmin,
            lmax=tops[best],
            lmaxes=np.array(tops),
            amplitudes=amplitudes,
            errors=errors,
            chance_amplitudes=chance,
            pvalues=pvalues,
            mode=self._mode,
            caveats=tuple(caveats),
            pvalue_floor=sample.floor if samples or len(tops) > 1 else VALIDATED_FLOOR,
            _z_error=moments_error(chi2[best], len(sample)),
            _footprint=footprint_of(seen.mask.weights, seen.pixels),
        )
        return explained(result, seen)


def fit_modulation(
    field: NeedletField | Any,
    cl: GivenSpectra,
    lmin: int = 2,
    lmax: int | Sequence[int] = _USUAL_LMAX,
    noise: GivenSpectra | None = None,
    *,
    noise_variance: ArrayLike | None = None,
    mode: str | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **simulations: Any,
) -> ModulationFit:
    """Fit a modulation T (1 + A n.p) of the sky, from the multipoles between `lmin` and `lmax`.

    Simulated skies give the estimate's zero, response and distribution. They are kept with the
    field's mask, so further maps from `NeedletField.with_maps` are quick.

    Parameters
    ----------
    field : NeedletField or NmtField
        The map, with its mask and beam.
    cl : array or mapping
        The sky's C_l with no beam, best up to ``3 * nside - 1``.
    lmin : int
    lmax : int or list
        By default 64, or the highest multipole of the field and the model if that is lower.
        A list is a scan, and the p-value then allows for taking its most significant entry.
    noise : array, mapping or NeedletNoise, optional
        A spectrum N_l with no beam, or any noise. By default that of the field's splits, if any.
    noise_variance : array of shape (npix,), optional
        The variance of independent noise in each pixel (of Q and of U, for spin 2).
    mode : {"E", "B"}
        Which to use, for spin 2, where it is Q and U that are modulated.
    seed : int
        Of any simulations. One seed always gives one answer.
    executor : concurrent.futures.Executor, optional
        Where the skies are simulated. The result does not depend on it.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.
    **simulations
        `simulator` and `n_sims`, or `files`, with the other options of
        `NeedletEstimator.calibrate`. Those skies then give the zero, the errors and the p-value.

    Returns
    -------
    ModulationFit
    """
    seen, campaign = observation_of(field), Campaign.of(simulations)
    mode, engine = tested_mode(seen, mode), Engine(seed, seen.nthreads, progress, executor)
    if cl is None:
        raise ValueError("a modulation needs a model for its weights and errors: pass cl")
    fit = ModulationFitter(
        seen, tested_model(seen, cl, noise, noise_variance), mode, engine, lmin, lmax
    )
    settings = {"statistic": f"modulation of {mode}", "ells": fit.ells}
    samples = campaign.run(engine, fit.model, fit.measure, **settings) if campaign else None
    return fit.result(seen, samples)
