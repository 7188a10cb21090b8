"""Running real NaMaster and the needlet estimator side by side."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.bank import NeedletBank, require_bank
from ..._core.field import NeedletField
from ..._core.observation import Observation
from ..._core.spectra import GivenSpectra, first_multipole, spectra_named
from ..._model.sky import plain_variance
from ..._sphere.alm import continued, smoothed, to_length
from ..._sphere.healpix_pixels import Healpix
from ..._support.limits import check_seed
from ..._support.types import Array, Progress, no_progress
from ..._support.warn import ValidityWarning, warn
from ..bias.deprojection import deprojection_bias
from ..bias.noise import pixel_noise_bias, white_floor
from ..bias.theory import dipole_loss
from ..chi_square import MIN_ELL, tested_band_powers
from ..coupling.decoupling import small_mask_message
from ..coupling.field_pair import FieldPair, two_fields
from ..covariance.analytic import QuickCovariance
from ..covariance.choice import Errors, formula_errors, formula_holds, simulated_errors
from ..covariance.joint import modelled_sky
from ..covariance.simulated import simulate_covariance
from ..covariance.skies import JointSky, beamed, joint_sky, noise_spectra
from ..flags import TOLERANCE, BareFlags, Flags, describe_flags, reaches_below, standing_flags
from ..model_test import ACCURACY, NORMAL_MODES, ModelTest, settle_range, total_spectra
from ..result import BandPowers
from ..workspace import compute_coupled_cell
from .own_spectra import nearest_valid, without_leak
from .pseudo_cl import PseudoCl, default_bins, import_pymaster, namaster_fields
from .result import Comparison


def compare_pseudo_cl(
    f1: NeedletField | Any,
    f2: NeedletField | Any,
    bank: NeedletBank,
    bins: Any = None,
    cl: GivenSpectra | None = None,
    *,
    noise: GivenSpectra | None = None,
    noise_variance: ArrayLike | None = None,
    cl_bias: GivenSpectra | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Comparison:
    """Needlet and NaMaster band powers of the same fields, with errors, fits and timings.

    Both sides take their errors from the narrow-kernel formula where it holds, and otherwise from
    the same simulated skies, as `joint_covariance` does. The result says which.

    Parameters
    ----------
    f1, f2 : NeedletField or NmtField
    bank : NeedletBank
    bins : pymaster.bins.NmtBin, optional
        By default each multipole goes to the bin of the scale whose window is highest there.
        Bins that average D_l are converted, so that the whole result is in C_l.
    cl : array or mapping, optional
        The sky's spectra, best up to ``3 * nside - 1``. The errors of an auto-spectrum then come
        from it; all other errors come from the fields' own smoothed spectra.
    noise : array or mapping, optional
        The noise spectra that the two fields share, with no mask or beam. They are subtracted.
        Their lowest value is taken as noise in the pixels, as by `noise_bias`.
    noise_variance : array of shape (npix,), optional
        For an auto-spectrum, the variance of the noise in each pixel. It is subtracted too.
    cl_bias : array, optional
        The deprojection bias. By default it is computed from `cl`.
    seed : int
    progress : callable, optional
        Called as ``progress(stage, done, total)``.

    Returns
    -------
    Comparison
    """
    nmt = import_pymaster()
    first, second = two_fields(f1, f2)
    bank = require_bank(bank, first.lmax)
    bins = default_bins(nmt, bank, first.lmax) if bins is None else bins
    if not isinstance(bins, nmt.NmtBin) or bins.lmax != first.lmax:
        raise ValueError(
            f"bins must be an NmtBin whose lmax is the fields' ({first.lmax}), as NaMaster "
            f"requires: make the bins, or the fields, with the other's lmax"
        )
    for seen in (first, second):
        if isinstance(seen.pixels, Healpix) and not seen.pixels.can_nest:
            raise ValueError(f"NaMaster needs an NSIDE that is a power of 2, not {seen.pixels}")
    is_auto = np.array_equal(first.alms(), second.alms())
    if noise_variance is not None and not is_auto:
        raise ValueError("two different maps share no pixel noise: drop noise_variance")
    theirs = namaster_fields(nmt, f1, f2, (first, second))
    for seen, field in zip((first, second), theirs, strict=True):
        field.get_mask_alms(), seen.mask.alm  # computed now, so neither side is timed for them

    start = time.perf_counter()
    judge = ModelTest(pair := FieldPair.of(first, first if is_auto else second, bank))
    if pair.solved.n_weak:
        warn(small_mask_message(bank, pair.solved.n_weak))
    pcl = compute_coupled_cell(first, second)
    bias = _bias(judge, cl, noise, noise_variance, cl_bias)
    values = pair.decouple(pcl - bias)
    sky = _sky(pair, (first, second), cl, noise, noise_variance)
    quick = judge.formula(total_spectra(sky))
    middle = time.perf_counter()
    other = PseudoCl(nmt, theirs, bins, len(pair.names))
    # With fewer of the mask's multipoles than ours, NaMaster's own pure modes would leak more.
    other_values = other.decouple((pcl if pair.is_pure else other.coupled()) - bias)
    other_cov = other.formula(quick.effective)
    end = time.perf_counter()

    chosen = judge.chosen(None, MIN_ELL, None)
    errors, other_errors = _errors(
        pair, other, other_cov, quick, sky, chosen, seed, progress or no_progress
    )
    flags = BareFlags(pair)(pcl) if cl is None else standing_flags(pair)
    flags.add("no model", reaches_below(pair.weights, first_multipole(cl, noise)))
    needlet = judge.judge(values, errors, chosen, cl, flags=flags)
    return Comparison(
        needlet=needlet,
        pseudo_cl=_judge_other(judge, other, other_values, other_errors, errors, cl, needlet.flags),
        needlet_seconds=middle - start,
        pseudo_cl_seconds=end - middle,
    )


def _bias(judge: ModelTest, cl: Any, noise: Any, variance: Any, cl_bias: Any) -> Array:
    """The pseudo-spectra that both sides subtract."""
    pair = judge.pair
    fields, lmax = pair.distinct_fields, pair.lmax
    first, second = fields[0], fields[-1]
    bias = np.zeros((len(pair.names), lmax + 1))
    pixels = np.zeros(first.npix) if variance is None else plain_variance(first, variance)
    smooth = np.zeros((len(bias), pair.reach + 1))
    if noise is not None:
        given = (
            noise_spectra(noise, first)
            if second is first
            else spectra_named(noise, pair.names, "noise", lmax, pair.reach)
        )
        smooth = continued(given, pair.reach)
        if second is first:
            floor = white_floor(smooth)
            smooth[:: max(1, len(smooth) - 1)] -= floor
            smooth[:, :2] = np.maximum(smooth[:, :2], 0)
            pixels += floor * first.npix / (4 * np.pi)
        if smooth.any():
            bias += judge.theory.pseudo(smooth)[:, : lmax + 1] + dipole_loss(pair, smooth)
    if pixels.any():
        # A given cl_bias is NaMaster's, for the whole spectrum with its noise.
        bias += pixel_noise_bias(
            first if cl_bias is None else dataclasses.replace(first, templates=None), pixels
        )
    if cl_bias is not None:
        return bias + pair.spectra(cl_bias, "cl_bias")
    if cl is not None and (first.templates or second.templates):
        return bias + deprojection_bias(
            first, second, smooth + to_length(beamed(cl, first, second), pair.reach)
        )
    if any(seen.templates or seen.lost_templates for seen in fields):
        warn(
            "templates take some sky with them, which biases coarse bands: pass cl or cl_bias",
            ValidityWarning,
        )
    return bias


def _sky(
    pair: FieldPair, fields: Sequence[Observation], cl: Any, noise: Any, variance: Any
) -> JointSky:
    """The sky for the covariance: the model's where it says what the maps hold."""
    bare = [dataclasses.replace(seen, lost_templates=0) for seen in pair.distinct_fields]
    if cl is not None and len(bare) == 1:
        return modelled_sky(cl, noise, variance, bare, bare)
    # A cross-spectrum's model is not used here: beside measured auto-spectra it could make a
    # correlation above 1.
    spectra = {(k, k): without_leak(fields[k]) for k in range(len(bare))}
    if len(bare) == 2:
        spectra[0, 1] = smoothed(compute_coupled_cell(*fields)) / pair.masks.means[1]
    sky = joint_sky(bare, spectra, {}, {})
    return dataclasses.replace(sky, covariance=nearest_valid(sky.covariance))


def _errors(
    pair: FieldPair,
    other: PseudoCl,
    other_cov: Array,
    quick: QuickCovariance,
    sky: JointSky,
    chosen: Array,
    seed: int,
    progress: Progress,
) -> tuple[Errors, Errors]:
    modes = pair.sky_fraction * (other.weights > 0) @ (2 * np.arange(pair.lmax + 1) + 1)
    narrow = (modes < NORMAL_MODES) & (other.ells >= MIN_ELL) & (pair.sky_fraction < 1)
    if formula_holds(pair, quick, chosen, sky, for_all=True) and not narrow.any():
        errors = formula_errors(pair, quick)
        rough = quick.poor[:, _nearest_band(pair, other)]
        return errors, dataclasses.replace(errors, cov=other_cov, rough=rough, n_modes=modes)
    places = 0, len(sky.fields) - 1
    simulated = simulate_covariance(
        sky,
        [pair.binning(*places), other.binning(*places)],
        ACCURACY,
        check_seed(seed),
        progress,
    )
    ours, theirs = (
        simulated_errors(simulated, part, sky.total(*places), ACCURACY)
        for part in (slice(chosen.size), slice(chosen.size, None))
    )
    return ours, dataclasses.replace(theirs, n_modes=np.minimum(theirs.n_modes, modes))


def _nearest_band(pair: FieldPair, other: PseudoCl) -> Array:
    """For each of NaMaster's bins, the needlet band that it lies in."""
    return (other.weights @ to_length(pair.bank.windows**2, pair.lmax).T).argmax(axis=1)


def _judge_other(
    judge: ModelTest,
    other: PseudoCl,
    values: Array,
    errors: Errors,
    ours: Errors,
    cl: Any,
    our_flags: Array,
) -> BandPowers:
    pair, theory = judge.pair, None
    flags = Flags(*values.shape)
    flags.add("above 2 NSIDE", other.tops > pair.pixels.exact_lmax)
    shared = our_flags[:, _nearest_band(pair, other)]
    for reason in (
        "small mask",
        "no model",
        *(() if cl is not None else ("beyond windows", "dipole", "leak")),
    ):
        flags.add(reason, shared == reason)
    if cl is not None:
        model = judge.model(cl, ours)
        theory = other.decouple(model.pcl)
        for reason, doubt in model.doubts.items():
            flags.add(reason, np.abs(other.decouple(doubt)) > TOLERANCE * errors.sigma(len(values)))
    flags.add("rough error", errors.rough)
    chosen = np.outer(
        [True] * len(values), (other.ells >= MIN_ELL) & (other.tops <= pair.pixels.exact_lmax)
    )
    trusted = chosen & (flags.words == "")
    used = trusted & (errors.n_modes >= NORMAL_MODES)
    notes = [errors.note, *describe_flags(flags.words, pair.names, other.ells, "l")]
    if cl is not None:
        used, more = settle_range(chosen, trusted, used, pair.names, other.ells, "l")
        notes += more
    validity = {"flags": flags.words, "covariance": errors.method, "notes": tuple(notes)}
    return tested_band_powers(
        pair.names,
        other.ells,
        values,
        errors.cov,
        used,
        theory,
        None,
        **validity,
    )
