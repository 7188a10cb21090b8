"""Running real NaMaster and the needlet estimator side by side."""

import time
import warnings
from typing import Any

import numpy as np

from .._core.bank import NeedletBank, require_bank
from .._core.field import NeedletField, observation_of
from .._core.observation import Observation
from .._core.plausibility import convention_problem
from .._core.spectra import GivenSpectra, spectra_named
from .._sphere.alm import dl_to_cl
from .._support.types import Array
from .._support.warn import warn
from .chi_square import MIN_ELL, BandPowers, band_powers, judge_bands
from .comparison import Comparison
from .covariance import observed_spectra, quick_covariance
from .pairing import Pairing, field_pair
from .workspace import NeedletWorkspace, compute_coupled_cell


def import_pymaster() -> Any:
    try:
        import pymaster
    except ImportError as error:
        raise ImportError(
            "the comparison needs NaMaster: run `conda install -c conda-forge namaster`, or "
            "`pip install pymaster`, which compiles against GSL, FFTW and CFITSIO"
        ) from error
    return pymaster


def compare_pseudo_cl(
    f1: NeedletField | Any,
    f2: NeedletField | Any,
    bank: NeedletBank,
    bins: Any = None,
    cl: GivenSpectra | None = None,
    *,
    noise: GivenSpectra | None = None,
    cl_bias: GivenSpectra | None = None,
) -> Comparison:
    """Needlet and NaMaster band powers of the same fields, with errors, fits and timings.

    Where the analytic errors of spectra with B are doubtful, a warning says so, and those spectra
    enter neither chi-square.

    Parameters
    ----------
    f1, f2 : NeedletField or NmtField
    bank : NeedletBank
    bins : NmtBin, optional
        By default each multipole goes to the bin of the scale whose window is highest there.
    cl : array or mapping, optional
        The sky's spectra, shape (n_cls, lmax+1). The errors of an auto-spectrum then come from
        it; all other errors come from the fields' own smoothed spectra.
    noise : array or mapping, optional
        The noise spectra that the two fields share, with no mask or beam. They are subtracted.
    cl_bias : array, optional
        The deprojection bias, as ``pymaster.deprojection_bias`` gives it.

    Returns
    -------
    Comparison
    """
    nmt = import_pymaster()
    first, second = field_pair(f1, f2)
    bank = require_bank(bank, first.lmax)
    bins = _default_bins(nmt, bank, first.lmax) if bins is None else bins
    if not isinstance(bins, nmt.NmtBin) or bins.lmax != first.lmax:
        raise ValueError(
            f"bins must be an NmtBin whose lmax is the fields' ({first.lmax}), as NaMaster "
            f"requires: make the bins, or the fields, with the other's lmax"
        )
    if first.nside & (first.nside - 1):
        raise ValueError(f"NaMaster needs an NSIDE that is a power of 2, not {first.nside}")
    first.alms(), second.alms()
    ours = [_as_nmt(nmt, f1)]
    ours.append(ours[0] if f2 is f1 else _as_nmt(nmt, f2))
    for field, theirs in zip((first, second), ours, strict=True):
        theirs.get_mask_alms(), field.mask.alm  # computed now, so neither side is timed for them

    start = time.perf_counter()
    pairing = Pairing.of(first, second, bank)
    workspace = NeedletWorkspace(pairing)
    names, lmax = workspace.spectra, workspace.lmax
    theory, extra, bias = (
        None if spectra is None else spectra_named(spectra, names, what, lmax)
        for what, spectra in (("cl", cl), ("noise", noise), ("cl_bias", cl_bias))
    )
    bias = np.zeros((len(names), lmax + 1)) if bias is None else bias
    if extra is not None:
        bias = bias + pairing.coupling.apply(extra)
    values = workspace.decouple_cell(compute_coupled_cell(first, second), bias)
    observed = _observed_spectra(pairing, first, second, theory, extra)
    cov, effective, without_b = quick_covariance(
        pairing, observed_spectra(pairing, *observed), coupled=False
    )
    tested = [name for name in names if not (without_b and "B" in name)]
    needlet = judge_bands(pairing, values, cov, pairing.testable(MIN_ELL, None), tested, theory)
    middle = time.perf_counter()

    pseudo_cl = _run_namaster(nmt, ours, bins, names, tested, bias, effective, theory)
    end = time.perf_counter()

    if theory is not None and needlet.theory is not None and names[0] in ("TT", "EE"):
        as_dl = np.tensordot(pairing.windows, dl_to_cl(theory), 2)
        powers = (table[0, needlet.used[0]] for table in (values, needlet.theory, as_dl))
        if problem := convention_problem(*powers):
            warn(problem)
    return Comparison(
        needlet=needlet,
        pseudo_cl=pseudo_cl,
        needlet_seconds=middle - start,
        pseudo_cl_seconds=end - middle,
    )


def _default_bins(nmt: Any, bank: NeedletBank, lmax: int) -> Any:
    ells = np.flatnonzero(bank.windows[:, 2:].any(axis=0)) + 2
    labels = np.unique(np.abs(bank.windows[:, ells]).argmax(axis=0), return_inverse=True)[1]
    return nmt.NmtBin(bpws=labels, ells=ells, weights=2.0 * ells + 1, lmax=lmax)


def _as_nmt(nmt: Any, field: Any) -> Any:
    if not isinstance(field, NeedletField):
        return field
    field = observation_of(field)
    if field.maps is None:
        raise ValueError("this field came from a lite NmtField: pass that NmtField itself")
    if field.is_pure and field.unweighted is None and field.mask.weights is not None:
        raise ValueError("this field came from a purified NmtField: pass that NmtField itself")
    weights, (pure_e, pure_b) = field.mask.weights, field.polarisation.pure
    filled = None if field.unweighted is None else field.mask.fill(field.unweighted.copy())
    return nmt.NmtField(
        np.ones(field.npix) if weights is None else weights,
        field.maps if filled is None else filled,
        masked_on_input=filled is None,
        beam=field.band_beam.copy(),
        lmax=field.lmax,
        # NaMaster purifies only when the mask's band limit is the field's.
        lmax_mask=field.lmax if field.is_pure else field.mask.lmax,
        n_iter=field.n_iter,
        purify_e=pure_e,
        purify_b=pure_b,
    )


def _observed_spectra(
    pairing: Pairing,
    first: Observation,
    second: Observation,
    theory: Array | None,
    noise: Array | None,
) -> list[Array]:
    """The spectra 11, 12 and 22 for the covariance: the model's where it says what they are."""
    modelled = None
    if theory is not None:
        modelled = theory * pairing.beam + (0 if noise is None else noise)
    if modelled is not None and (first is second or np.array_equal(first.alms(), second.alms())):
        return [modelled] * 3
    # A cross-spectrum's model is not used here: beside measured auto-spectra it could make a
    # correlation above 1.
    pairs = [(first, first), (first, second), (second, second)]
    return [
        _smoothed(compute_coupled_cell(*pair)) / mean
        for pair, mean in zip(pairs, pairing.masks.means, strict=True)
    ]


def _smoothed(pcl: Array) -> Array:
    """A running mean of l(l+1) C_l over about 10% in l, weighted by the number of modes."""
    ell = np.arange(2, pcl.shape[1])
    reach = 2 + ell // 10
    low, high = np.maximum(ell - reach - 2, 0), np.minimum(ell + reach - 1, len(ell))
    modes, shape = 2.0 * ell + 1, ell * (ell + 1.0)
    out = np.zeros_like(pcl)
    for k, part in enumerate(map(slice, low, high)):
        out[:, k + 2] = pcl[:, 2:][:, part] @ (modes * shape)[part] / modes[part].sum() / shape[k]
    return out


def _run_namaster(
    nmt: Any,
    fields: list[Any],
    bins: Any,
    names: tuple[str, ...],
    tested: list[str],
    bias: Array,
    spectra: list[Array],
    theory: Array | None,
) -> BandPowers:
    a, b = fields
    workspace = nmt.NmtWorkspace.from_fields(a, b, bins)
    values = workspace.decouple_cell(nmt.compute_coupled_cell(a, b), cl_bias=bias)
    s11, s12, s22 = spectra
    s21 = s12[[0, 2, 1, 3]] if len(s12) == 4 else s12
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # the one call that 2.2 to 3.0 share
        coefficients = nmt.NmtCovarianceWorkspace.from_fields(a, b, a, b)
        spins = a.spin, b.spin, a.spin, b.spin
        cov = nmt.gaussian_covariance(coefficients, *spins, s11, s12, s21, s22, workspace)
    ells = bins.get_effective_ells()
    tops = np.array([bins.get_ell_list(i).max() for i in range(len(ells))])
    used = np.outer(np.isin(names, tested), (ells >= MIN_ELL) & (tops <= 2 * a.minfo.nside))
    seen = None if theory is None else np.tensordot(workspace.get_bandpower_windows(), theory, 2)
    return band_powers(names, ells, values, (cov + cov.T) / 2, used, seen)
