"""Setting a workspace's band powers beside a model, with the covariance that holds."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.plausibility import convention_problem
from .._core.spectra import GivenSpectra
from .._sphere.alm import continued, dl_to_cl, to_length
from .._sphere.arrays import real_array
from .._support.cache import Memory, digest
from .._support.types import Array, Progress
from .._support.warn import ValidityWarning, warn
from .bias.theory import Theory, dipole_loss, fitted_loss, pixel_excess, pure_leak
from .chi_square import tested_band_powers
from .coupling.field_pair import FieldPair
from .covariance.analytic import QuickCovariance, quick_covariance
from .covariance.choice import SIMULATED, Errors, formula_errors, formula_holds, simulated_errors
from .covariance.simulated import simulate_covariance
from .covariance.skies import JointSky, beamed, joint_sky
from .flags import TOLERANCE, Flags, describe_flags, name_bands, standing_flags
from .result import BandPowers

NORMAL_MODES = 40  # a band with fewer is too far from normal for the chi-square law
ACCURACY = 0.03
_LOSS_ERROR = 0.003


@dataclass(frozen=True, eq=False)
class Model:
    """The pseudo-spectra of a model, and the sizes of what may be wrong with them, by flag."""

    pcl: Array
    doubts: dict[str, Array]


class ModelTest:
    """It keeps what is costly, since the same model and covariance serve for many skies."""

    def __init__(self, pair: FieldPair) -> None:
        self.pair = pair
        self._formulas, self._errors, self._models = Memory(), Memory(), Memory()

    @functools.cached_property
    def theory(self) -> Theory:
        return Theory(self.pair, exact=True)

    def formula(self, observed: list[Array]) -> QuickCovariance:
        """The quick covariance, which `errors_of` will recognise."""
        quick = quick_covariance(self.pair, observed)
        return self._formulas.keep(digest(quick.cov), quick)

    def _simulate(self, sky: JointSky, seed: int, progress: Progress) -> Errors:
        key = digest(sky.covariance, *sky.variances, seed)
        if key not in self._errors:
            binning = self.pair.binning(0, len(sky.fields) - 1)
            simulated = simulate_covariance(sky, [binning], ACCURACY, seed, progress)
            total = sky.total(binning.first, binning.second)
            self._errors.keep(key, simulated_errors(simulated, slice(None), total, ACCURACY))
        return self._errors[key]

    def errors_of(self, cov: ArrayLike, tested: Array, seed: int, progress: Progress) -> Errors:
        """A user's covariance. One from the quick formula is replaced where that is poor."""
        pair = self.pair
        matrix = finite_array(cov, (tested.size,) * 2, "cov", "gaussian_covariance")
        if (key := digest(matrix)) in SIMULATED:
            return SIMULATED[key]
        if (quick := self._formulas.get(key)) is None:
            return Errors(
                matrix, "given", "The errors are as given.", np.array(False), pair.n_modes
            )
        can_simulate = pair.fields and not any(seen.lost_templates for seen in pair.fields)
        if not can_simulate or formula_holds(pair, quick, tested, None, for_all=False):
            return formula_errors(pair, quick)
        return self._simulate(sky_of(pair, quick.observed), seed, progress)

    def errors_for(self, sky: JointSky, tested: Array, seed: int, progress: Progress) -> Errors:
        """The covariance for a model: from the formula if that holds."""
        key = digest(sky.covariance, *sky.variances, tested, seed)
        if key not in self._errors:
            quick = self.formula(total_spectra(sky))
            holds = formula_holds(self.pair, quick, tested, sky, for_all=True)
            errors = (
                formula_errors(self.pair, quick) if holds else self._simulate(sky, seed, progress)
            )
            self._errors.keep(key, errors)
        return self._errors[key]

    def model(self, cl: GivenSpectra, errors: Errors) -> Model:
        pair = self.pair
        if pair.fields is None:
            spectra = pair.spectra(cl, "cl") * pair.beam
        else:
            spectra = beamed(cl, *pair.fields)
        key = digest(spectra, errors.cov if pair.is_pure else None)
        if key not in self._models:
            self._models.keep(key, self._model(spectra, errors.sigma(len(spectra))))
        return self._models[key]

    def _model(self, spectra: Array, sigma: Array) -> Model:
        pair, theory = self.pair, self.theory
        if not spectra.any():
            return Model(np.zeros((len(spectra), pair.lmax + 1)), {})
        pcl, whole = theory.pseudo(spectra), continued(spectra, pair.reach)
        unknown = theory.pseudo(whole - to_length(spectra, pair.reach))
        doubts = {"pixels": theory.pixel_error(pcl), "power above lmax": unknown}
        # On a small patch a fit takes most of the power, and what is left is a difference.
        loss = dipole_loss(pair, spectra)
        taken = fitted_loss(pair, spectra) if pair.has_templates else loss
        doubts["small mask"] = _LOSS_ERROR * taken * (1 - pair.sky_fraction)
        pcl = pcl[:, : pair.lmax + 1] + loss
        if pair.from_namaster:  # NaMaster's pure modes saw zeros under the mask, at worst
            doubts["leak"] = pure_leak(pair, whole, sigma=None, fills=False)
        else:
            pcl += pure_leak(pair, whole, sigma=sigma)
        return Model(pcl, doubts)

    def chosen(self, spectra: Sequence[str] | None, lmin: float, lmax: float | None) -> Array:
        """The band powers that a user asks to test."""
        names = self.pair.names
        chosen = [spectra] if isinstance(spectra, str) else spectra or names
        if not set(chosen) <= set(names):
            raise ValueError(f"spectra must be among {names}, not {spectra!r}")
        return np.outer(np.isin(names, chosen), self.pair.testable(lmin, lmax))

    def _convention_notes(self, values: Array, cl: Any, model: Model, used: Array) -> list[str]:
        pair = self.pair
        if pair.names[0] not in ("TT", "EE") or not model.pcl.any():
            return []
        as_dl = np.tensordot(pair.windows[0], dl_to_cl(pair.spectra(cl, "spectra")), 2)
        powers = values[0], pair.decouple(model.pcl)[0], as_dl
        if problem := convention_problem(*(row[used[0]] for row in powers)):
            warn(problem)
        return [f"Warning: {problem}."] if problem else []

    def judge(
        self,
        band_powers: ArrayLike,
        errors: Errors,
        chosen: Array,
        cl: GivenSpectra | None,
        template: GivenSpectra | None = None,
        flags: Flags | None = None,
    ) -> BandPowers:
        pair = self.pair
        values = finite_array(band_powers, chosen.shape, "band_powers", "decouple_cell")
        flags, sigma = flags or standing_flags(pair), errors.sigma(len(values))
        model = None if cl is None else self.model(cl, errors)
        flags.add("no model", sigma == 0)
        if pair.removes_dipole:  # a band that holds nothing else is left with the pixels' error
            weights = np.abs(pair.weights)
            flags.add("no model", weights[:, 2:].sum(axis=1) < 1e-3 * weights.sum(axis=1))
        for reason, size in model.doubts.items() if model else ():
            signless = reason in ("pixels", "small mask")
            shift = pair.worst_case(size) if signless else pair.decouple(size)
            flags.add(reason, np.abs(shift) > TOLERANCE * sigma)
        if errors.total is not None:  # the noise that was subtracted has that error too
            shift = pair.worst_case(pixel_excess(pair, errors.total))
            flags.add("pixels", shift > TOLERANCE * sigma)
        flags.add("rough error", errors.rough)
        # Bands above 2 NSIDE are among the chosen only if the user asked for them.
        trusted = chosen & np.isin(flags.words, ["", "above 2 NSIDE"])
        used = trusted & (np.minimum(errors.n_modes, pair.n_modes) >= NORMAL_MODES)
        notes = [errors.note, *describe_flags(flags.words, pair.names, pair.bank.j, "j")]
        if model is not None:
            used, more = settle_range(chosen, trusted, used, pair.names, pair.bank.j, "j")
            notes += more + self._convention_notes(values, cl, model, used)
        return tested_band_powers(
            pair.names,
            pair.bank.get_effective_ells(),
            values,
            errors.cov,
            used,
            None if model is None else pair.decouple(model.pcl),
            None if template is None else pair.decouple(self.model(template, errors).pcl),
            flags=flags.words,
            covariance=errors.method,
            notes=tuple(notes),
        )


def settle_range(
    chosen: Array, trusted: Array, normal: Array, names: Sequence[str], labels: Array, symbol: str
) -> tuple[Array, list[str]]:
    """The bands of the chi-square, and what there is to say about them."""
    if chosen.any() and not normal.any():
        problem = "no band is both free of flags and close to normal, so the p-value does not hold"
        warn(problem, ValidityWarning)
        return trusted if trusted.any() else chosen, [f"Warning: {problem}."]
    notes = ["The chi-square law takes the band powers as normal: quote p no further than 0.01."]
    if (few := trusted & ~normal).any():
        bands = name_bands(few, names, labels, symbol)
        notes.append(f"Not in the chi-square, for too few modes: {bands}.")
    return normal, notes


def sky_of(pair: FieldPair, observed: list[Array]) -> JointSky:
    """The sky that has the spectra 11, 12 and 22, as observed."""
    fields = pair.distinct_fields
    same = all(np.array_equal(observed[0], other) for other in observed[1:])
    if len(fields) == 1 and same:
        return joint_sky(fields, {(0, 0): observed[0]}, {}, {})
    spectra = dict(zip([(0, 0), (0, 1), (1, 1)], observed, strict=True))
    return joint_sky([fields[0], fields[-1]], spectra, {}, {})


def total_spectra(sky: JointSky) -> list[Array]:
    """The spectra 11, 12 and 22 of a sky's first and last fields, with their mean pixel noise."""
    last = len(sky.fields) - 1
    return [sky.total(0, 0), sky.total(0, last), sky.total(last, last)]


def finite_array(values: ArrayLike, shape: tuple[int, ...], what: str, maker: str) -> Array:
    array = np.atleast_2d(real_array(values, what)).astype(np.float64)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(
            f"{what} must be finite and of shape {shape}, as {maker} gives it, not {array.shape}"
        )
    return array
