"""Running real NaMaster and the needlet estimator side by side."""

import dataclasses
import time
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.bank import NeedletBank, bins_basis
from ..._core.crossing import is_one_map
from ..._core.field import NeedletField
from ..._core.observation import Observation
from ..._core.spectra import GivenSpectra
from ..._model.arguments import beamed, first_multipole, model_from_total, noise_of
from ..._model.given_spectra import given_spectra
from ..._model.needlet_noise import NeedletNoise
from ..._model.own_spectrum import nearest_valid, own_spectra, without_leak
from ..._model.sky import SkyModel, model_of
from ..._simulation.campaign import Campaign
from ..._simulation.engine import Engine
from ..._sphere.alm import all_spectra, continued, smoothed, to_length
from ..._sphere.healpix_pixels import Healpix
from ..._support.limits import NORMAL_MODES
from ..._support.types import Array, Progress
from ..._support.warn import ValidityWarning, warn
from ..bias.deprojection import deprojection_bias
from ..bias.noise import model_noise_bias, smooth_noise_bias
from ..coupling.bins import bands_of
from ..coupling.decoupling import small_mask_message
from ..coupling.field_pair import FieldPair, two_fields
from ..covariance.analytic import QuickCovariance, quick_covariance
from ..covariance.choice import (
    ACCURACY,
    Errors,
    formula_errors,
    formula_holds,
    simulated_errors,
    total_spectra,
    widened,
)
from ..covariance.joint import modelled_sky
from ..covariance.simulated import simulate_covariance
from ..flags import TOLERANCE, BareFlags, Flags
from ..model_test import (
    MIN_ELL,
    MeanSpectra,
    band_caveats,
    chosen_bands,
    mean_spectra,
    model_test,
    settle_range,
    sky_spectra,
    tested_band_powers,
)
from ..result import BandPowers
from ..workspace import compute_coupled_cell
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
    executor: Executor | None = None,
    progress: Progress | None = None,
    **simulations: Any,
) -> Comparison:
    """Needlet and NaMaster band powers of the same fields, with errors, fits and timings.

    Both sides take their errors from the narrow-kernel formula where it holds, and otherwise from
    the same simulated skies, as `joint_covariance` does. The result says which.

    Parameters
    ----------
    f1 : NeedletField or NmtField
        The first field.
    f2 : NeedletField or NmtField
        The second; for an auto-spectrum, the first again.
    bank : NeedletBank
        The windows.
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
        Of any simulations. One seed always gives one answer.
    executor : concurrent.futures.Executor, optional
        Where the skies are simulated. The result does not depend on it.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.
    **simulations
        `simulator` and `n_sims`, or `files`, with the other options of
        `NeedletEstimator.calibrate`. Both sides' errors are then those skies' scatter.

    Returns
    -------
    Comparison
    """
    nmt = import_pymaster()
    first, second = two_fields(f1, f2)
    bank = bands_of(bank, first.lmax)
    if (basis := bins_basis(bank)) is not None and not np.isin(basis, (0, 1)).all():
        raise ValueError("the comparison is in C_l: give bins in D_l as bins=, not as the bank")
    bins = default_bins(nmt, bank, first.lmax) if bins is None else bins
    if not isinstance(bins, nmt.NmtBin) or bins.lmax != first.lmax:
        raise ValueError(
            f"bins must be an NmtBin whose lmax is the fields' ({first.lmax}), as NaMaster "
            f"requires: make the bins, or the fields, with the other's lmax"
        )
    for seen in (first, second):
        if isinstance(seen.pixels, Healpix) and not seen.pixels.can_nest:
            raise ValueError(f"NaMaster needs an NSIDE that is a power of 2, not {seen.pixels}")
    engine, campaign = Engine(seed, first.nthreads, progress, executor), Campaign.of(simulations)
    is_auto = is_one_map(first, second)
    if noise_variance is not None and not is_auto:
        raise ValueError("two different maps share no pixel noise: drop noise_variance")
    theirs = namaster_fields(nmt, f1, f2, (first, second))
    for seen, field in zip((first, second), theirs, strict=True):
        field.get_mask_alms(), seen.mask.alm  # computed now, so neither side is timed for them

    start = time.perf_counter()
    pair = FieldPair.of(first, first if is_auto else second, bank)
    if pair.solved.n_weak:
        warn(small_mask_message(bank, pair.solved.n_weak))
    pcl, model = compute_coupled_cell(first, second), None if cl is None else sky_spectra(pair, cl)
    own = noise_of(first, noise, noise_variance, first.lmax)[0] if is_auto else None
    bias = _bias(pair, model, noise if own is None else own, first, cl_bias)
    values = pair.decouple(pcl - bias)
    sky = _sky(pair, (first, second), cl, noise, noise_variance)
    quick = quick_covariance(pair, total_spectra(sky))
    middle = time.perf_counter()
    other = PseudoCl(nmt, theirs, bins, len(pair.names))
    # With fewer of the mask's multipoles than ours, NaMaster's own pure modes would leak more.
    # It knows nothing of splits, and is given their cross-spectra.
    as_ours = pair.is_pure or pair.crosses_splits
    other_values = other.decouple((pcl if as_ours else other.coupled()) - bias)
    other_cov = other.formula(quick.effective)
    end = time.perf_counter()

    chosen = chosen_bands(pair, None, MIN_ELL, None)
    errors, other_errors = _errors(pair, other, other_cov, quick, sky, chosen, engine, campaign)
    places = 0, len(sky.fields) - 1
    errors = widened(errors, sky, places, pair.weights)
    other_errors = widened(other_errors, sky, places, other.weights)
    flags = BareFlags(pair)(pcl) if model is None else None
    spectra = noise_of(first, noise, noise_variance, 2)[1] if is_auto else None
    stated = [v for v in (model, spectra) if v is not None]
    needlet = model_test(
        pair, values, errors, chosen, model, engine, lmin=first_multipole(*stated), flags=flags
    )
    mean = None if model is None else mean_spectra(pair, model, errors, engine)
    return Comparison(
        needlet=needlet,
        pseudo_cl=_test_other(pair, other, other_values, other_errors, mean, needlet.flags),
        needlet_seconds=middle - start,
        pseudo_cl_seconds=end - middle,
    )


def _bias(pair: FieldPair, cl: Array | None, noise: Any, seen: Observation, cl_bias: Any) -> Array:
    """The pseudo-spectra that both sides subtract."""
    fields, lmax = pair.distinct_fields, pair.lmax
    first, second = fields[0], fields[-1]
    bias = np.zeros((len(pair.names), lmax + 1))
    smooth = np.zeros((len(pair.names), pair.reach + 1))
    if second is first:
        # A given cl_bias is NaMaster's, for the whole spectrum with its noise.
        bias += model_noise_bias(pair, seen, noise, deprojected=cl_bias is None)
        if not seen.differences:
            smooth = noise.in_pixels().spectra.reshape(smooth.shape)
    elif isinstance(noise, NeedletNoise):
        raise ValueError("two different maps share no NeedletNoise: drop noise")
    elif noise is not None:
        smooth = continued(given_spectra(noise, first, second, "noise", lmax), pair.reach)
        bias += smooth_noise_bias(pair, smooth)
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
) -> SkyModel:
    """The sky for the covariance: the model's where it says what the maps hold."""
    bare = [dataclasses.replace(seen, lost_templates=0) for seen in pair.distinct_fields]
    own = (
        dataclasses.replace(fields[0], lost_templates=0) if fields[0].lost_templates else fields[0]
    )
    if cl is not None and len(bare) == 1:
        return modelled_sky(cl, noise, variance, [own])
    if len(bare) == 1 and noise_of(own, noise, variance, 2)[0].learnt:
        total = own_spectra(own, own.mask, own.alms() / own.mask.peak)[0]
        return model_from_total(
            own, to_length(continued(total, own.reach), own.reach), noise, variance
        )
    # A cross-spectrum's model is not used here: beside measured auto-spectra it could make a
    # correlation above 1.
    spectra = {(k, k): without_leak(fields[k]) for k in range(len(bare))}
    if len(bare) == 2:
        spectra[0, 1] = smoothed(all_spectra(*(f.alms() for f in fields))) / pair.masks.means[1]
    sky = model_of(bare, spectra)
    twins = {1: 0} if pair.shares_noise else {}
    return dataclasses.replace(sky, covariance=nearest_valid(sky.covariance), twins=twins)


def _errors(
    pair: FieldPair,
    other: PseudoCl,
    other_cov: Array,
    quick: QuickCovariance,
    sky: SkyModel,
    chosen: Array,
    engine: Engine,
    campaign: Campaign | None,
) -> tuple[Errors, Errors]:
    modes = pair.sky_fraction * (other.weights > 0) @ (2 * np.arange(pair.lmax + 1) + 1)
    narrow = (modes < NORMAL_MODES) & (other.ells >= MIN_ELL) & (pair.sky_fraction < 1)
    if formula_holds(pair, quick, chosen, sky, for_all=True) and not (narrow.any() or campaign):
        errors = formula_errors(pair, quick)
        rough = quick.poor[:, _nearest_band(pair, other)]
        return errors, dataclasses.replace(errors, cov=other_cov, rough=rough, n_modes=modes)
    places = 0, len(sky.fields) - 1
    binnings = [pair.binning(*places), other.binning(*places)]
    simulated = simulate_covariance(sky, binnings, ACCURACY, engine, campaign)
    ours, theirs = (
        simulated_errors(simulated, part, sky.spectra(*places), ACCURACY)
        for part in (slice(chosen.size), slice(chosen.size, None))
    )
    return ours, dataclasses.replace(theirs, n_modes=np.minimum(theirs.n_modes, modes))


def _nearest_band(pair: FieldPair, other: PseudoCl) -> Array:
    """For each of NaMaster's bins, the needlet band that it lies in."""
    return (other.weights @ to_length(pair.bank.windows**2, pair.lmax).T).argmax(axis=1)


def _test_other(
    pair: FieldPair,
    other: PseudoCl,
    values: Array,
    errors: Errors,
    model: MeanSpectra | None,
    our_flags: Array,
) -> BandPowers:
    flags, theory = Flags(*values.shape), None
    flags.add("above 2 NSIDE", other.tops > pair.pixels.exact_lmax)
    shared = our_flags[:, _nearest_band(pair, other)]
    for reason in ("small mask", "no model", "beyond windows", "dipole", "leak")[
        : 2 if model else 5
    ]:
        flags.add(reason, shared == reason)
    if model is not None:
        theory = other.decouple(model.pcl)
        for reason, uncertainty in model.systematics.items():
            flags.add(
                reason, np.abs(other.decouple(uncertainty)) > TOLERANCE * errors.sigma(len(values))
            )
    flags.add("rough error", errors.rough)
    chosen = np.outer(
        [True] * len(values), (other.ells >= MIN_ELL) & (other.tops <= pair.pixels.exact_lmax)
    )
    trusted = chosen & (flags.words == "")
    used = trusted & (errors.n_modes >= NORMAL_MODES)
    caveats = band_caveats(errors, flags, pair.names, other.ells, "l")
    if model is not None:
        used, more = settle_range(chosen, trusted, errors.n_modes, pair.names, other.ells, "l")
        caveats += more
    validity = {"flags": flags.words, "covariance": errors.method, "caveats": tuple(caveats)}
    return tested_band_powers(
        pair.names,
        other.ells,
        values,
        errors.cov,
        used,
        theory,
        None,
        errors.n_skies,
        errors.n_modes,
        **validity,
    )
