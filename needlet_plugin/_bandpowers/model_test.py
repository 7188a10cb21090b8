"""Setting a workspace's band powers beside a model, with the covariance that holds."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._core.plausibility import convention_problem
from .._distributions.distributions import chi_square_pvalue
from .._model.arguments import beamed
from .._model.given_spectra import given_spectra
from .._simulation.engine import Engine
from .._sphere.alm import continued, dl_to_cl, to_length
from .._sphere.arrays import finite_array
from .._support.caveats import Caveat, invalid, suspected
from .._support.limits import MIN_MODES, NORMAL_MODES
from .._support.types import Array
from .._support.warn import warn
from .bias.theory import Theory, dipole_loss, fitted_loss, pixel_excess, pure_leak
from .coupling.field_pair import FieldPair
from .covariance.choice import Errors
from .flags import (
    PRECISION,
    TOLERANCE,
    Flags,
    describe_flags,
    name_bands,
    reaches_below,
    standing_flags,
)
from .result import BandPowers

MIN_ELL = 10  # below it, neither the analytic covariance nor a normal distribution holds
_LOSS_ERROR = 0.003


@dataclass(frozen=True, eq=False)
class MeanSpectra:
    """The pseudo-spectra of a model, and the sizes of what may be wrong with them, by flag."""

    pcl: Array
    systematics: dict[str, Array]


def sky_spectra(pair: FieldPair, cl: Any, what: str = "cl") -> Array:
    """A user's spectra of the pair, with no beam, as far as they and the beams go."""
    if pair.fields is None:
        return pair.spectra(cl, what)
    first, second = pair.fields[0], dataclasses.replace(pair.fields[1])  # a model may be negative
    return given_spectra(cl, first, second, what, pair.lmax)[
        :, : min(len(first.beam), len(second.beam))
    ]


def with_beams(pair: FieldPair, cl: Array) -> Array:
    return beamed(cl, *pair.fields) if pair.fields else to_length(cl, pair.lmax) * pair.beam


def mean_spectra(pair: FieldPair, cl: Array, errors: Errors, engine: Engine) -> MeanSpectra:
    sigma = errors.sigma(len(cl)) if pair.is_pure else None
    return pair.cache(_mean_spectra, pair, cl, sigma, dataclasses.replace(engine, seed=0))


def _mean_spectra(pair: FieldPair, cl: Array, sigma: Array | None, engine: Engine) -> MeanSpectra:
    if not (spectra := with_beams(pair, cl)).any():
        return MeanSpectra(np.zeros((len(spectra), pair.lmax + 1)), {})
    theory = pair.cache(Theory, pair, True)
    whole = continued(with_beams(pair, continued(cl, pair.reach)), pair.reach)
    pcl, unknown = theory.pseudo(spectra), theory.pseudo(whole - to_length(spectra, pair.reach))
    systematics = {"pixels": theory.pixel_error(pcl), "power above lmax": unknown}
    # On a small patch a fit takes most of the power, and what is left is a difference.
    loss = dipole_loss(pair, spectra)
    taken = fitted_loss(pair, spectra) if pair.has_templates else loss
    pcl = pcl[:, : pair.lmax + 1] + loss
    systematics["small mask"] = (_LOSS_ERROR * taken - PRECISION * pcl) * (1 - pair.sky_fraction)
    if pair.from_namaster:  # NaMaster's pure modes saw zeros under the mask, at worst
        systematics["leak"] = pure_leak(pair, whole, None, False, engine)
    else:
        pcl += pure_leak(pair, whole, sigma, True, engine)
    return MeanSpectra(pcl, systematics)


def chosen_bands(
    pair: FieldPair, spectra: Sequence[str] | None, lmin: float, lmax: float | None
) -> Array:
    """The band powers that a user asks to test."""
    names = pair.names
    chosen = [spectra] if isinstance(spectra, str) else spectra or names
    if not set(chosen) <= set(names):
        raise ValueError(f"spectra must be among {names}, not {spectra!r}")
    return np.outer(np.isin(names, chosen), pair.testable(lmin, lmax))


def _convention_caveats(
    pair: FieldPair, values: Array, cl: Any, model: MeanSpectra, used: Array
) -> list[Caveat]:
    if pair.names[0] not in ("TT", "EE") or not model.pcl.any():
        return []
    as_dl = np.tensordot(pair.windows[0], dl_to_cl(to_length(cl, pair.lmax)), 2)
    powers = values[0], pair.decouple(model.pcl)[0], as_dl
    if problem := convention_problem(*(row[used[0]] for row in powers)):
        warn(problem)
    return [suspected("convention", problem)] if problem else []


def model_test(
    pair: FieldPair,
    band_powers: ArrayLike,
    errors: Errors,
    chosen: Array,
    cl: Array | None,
    engine: Engine,
    *,
    template: Array | None = None,
    lmin: int = 0,
    flags: Flags | None = None,
) -> BandPowers:
    """`cl` and `template` are from `sky_spectra`. The model says nothing below `lmin`."""
    values = finite_array(band_powers, chosen.shape, "band_powers", "decouple_cell")
    flags, sigma = flags or standing_flags(pair), errors.sigma(len(values))
    model = None if cl is None else mean_spectra(pair, cl, errors, engine)
    flags.add("no model", reaches_below(pair.weights, lmin))
    flags.add("no model", sigma == 0)
    if pair.removes_dipole:  # a band that holds nothing else is left with the pixels' error
        weights = np.abs(pair.weights)
        flags.add("no model", weights[:, 2:].sum(axis=1) < 1e-3 * weights.sum(axis=1))
    for reason, size in model.systematics.items() if model else ():
        signless = reason in ("pixels", "small mask")
        shift = pair.worst_case(size) if signless else pair.decouple(size)
        flags.add(reason, np.abs(shift) > TOLERANCE * sigma)
    if errors.total is not None:  # the noise that was subtracted has that error too
        shift = pair.worst_case(pixel_excess(pair, errors.total))
        flags.add("pixels", shift > TOLERANCE * sigma)
    flags.add("rough error", errors.rough)
    # Bands above 2 NSIDE are among the chosen only if the user asked for them.
    trusted = chosen & np.isin(flags.words, ["", "above 2 NSIDE"])
    n_modes = np.minimum(errors.n_modes, pair.n_modes)
    used = trusted & (n_modes >= NORMAL_MODES)
    caveats = band_caveats(errors, flags, pair.names, pair.bank.j, "j")
    if model is not None:
        used, more = settle_range(chosen, trusted, n_modes, pair.names, pair.bank.j, "j")
        caveats += more + _convention_caveats(pair, values, cl, model, used)
    return tested_band_powers(
        pair.names,
        pair.bank.get_effective_ells(),
        values,
        errors.cov,
        used,
        None if model is None else pair.decouple(model.pcl),
        None
        if template is None
        else pair.decouple(mean_spectra(pair, template, errors, engine).pcl),
        n_skies=errors.n_skies,
        n_modes=n_modes,
        flags=flags.words,
        covariance=errors.method,
        caveats=tuple(caveats),
    )


def band_caveats(
    errors: Errors, flags: Flags, names: Sequence[str], labels: Array, symbol: str
) -> list[Caveat]:
    """Flagged bands are left out of the chi-square, so they do not invalidate it."""
    flagged = describe_flags(flags.words, names, labels, symbol)
    return [Caveat("method", errors.note), *(Caveat("flagged_bands", text) for text in flagged)]


def settle_range(
    chosen: Array, trusted: Array, n_modes: Array, names: Sequence[str], labels: Array, symbol: str
) -> tuple[Array, list[Caveat]]:
    """The bands of the chi-square, and what there is to say about them. If none is close to normal,
    those of ten modes serve: each gives 4.4% of false alarms at 5%, but 1.8% at 1%. Failing those,
    all serve if they have ten together, and the p-value allows for their tails."""
    used, floor = trusted & (n_modes >= NORMAL_MODES), 0.01
    if not used.any():
        used, floor = trusted & (n_modes >= MIN_MODES), 0.05
    if not used.any() and np.where(trusted, n_modes, 0).sum() >= MIN_MODES:
        text = "The bands have few modes, and the p-value allows for the heavy tails of that."
        return trusted, [Caveat("method", text)]
    if chosen.any() and not used.any():
        problem = (
            f"the bands that have no flag hold under {MIN_MODES} modes, so the p-value does not "
            "hold: use more sky or a higher NSIDE, or for one field use goodness_of_fit"
        )
        return trusted if trusted.any() else chosen, [invalid("few_modes", problem)]
    text = f"The chi-square takes the band powers as normal: quote p no further than {floor}."
    if (few := trusted & ~used).any():
        text += f" Not in it, for too few modes: {name_bands(few, names, labels, symbol)}."
    return used, [Caveat("method", text)]


def _whitener(cov: Array) -> Array:
    """Rows that give independent unit variables. Repeated data, as EB and BE, count once."""
    if not (np.diag(cov) > 0).all():
        raise ValueError(
            "the covariance gives some band powers no variance: include the noise in its "
            "spectra, or choose others with `spectra`"
        )
    sigma = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(sigma, sigma))
    if values[0] < -1e-6:
        raise ValueError("the covariance is not positive definite: check its spectra and its order")
    keep = values > 1e-8
    return (vectors[:, keep] / np.sqrt(values[keep])).T / sigma


def _normal_deviate(chi2: float, dof: float) -> float:
    lower, upper = special.chdtr(dof, chi2), special.chdtrc(dof, chi2)
    if min(lower, upper) > 1e-300:
        return float(special.ndtri(lower) if lower < upper else -special.ndtri(upper))
    ratio = max(chi2 / dof, 1e-300)
    return float(np.sign(ratio - 1) * np.sqrt(dof * (ratio - 1 - np.log(ratio))))


def tested_band_powers(
    names: Sequence[str],
    ell_eff: Array,
    values: Array,
    cov: Array,
    used: Array,
    theory: Array | None,
    template: Array | None = None,
    n_skies: int | None = None,
    n_modes: Array | float = np.inf,
    **validity: Any,
) -> BandPowers:
    """Test `values` against `theory`. `cov` is in NaMaster's order: by band, then by spectrum."""
    test: dict[str, Any] = {}
    if theory is not None and used.any():
        chosen = used.T.ravel()
        whiten = _whitener(cov[np.ix_(chosen, chosen)])
        residual = whiten @ (values - theory).T.ravel()[chosen]
        chi2, dof = float(residual @ residual), len(residual)
        # The term of a band of n modes has the variance 2 + 12 / n, which the scaling matches.
        few = np.broadcast_to(np.where(n_modes < MIN_MODES, n_modes, np.inf), used.shape)[used]
        scale = 1 + np.mean(6 / np.maximum(few, 1))
        pvalue = chi_square_pvalue(chi2 / scale, dof / scale, n_skies)
        z = (
            _normal_deviate(chi2 / scale, dof / scale)
            if n_skies is None
            else -special.ndtri(max(pvalue, 1e-300))
        )
        test = {"chi2": chi2, "dof": dof, "pvalue": pvalue, "z": float(z)}
        if template is not None:
            shape = whiten @ template.T.ravel()[chosen]
            if not shape.any():
                raise ValueError("the template is zero in every band that is tested")
            error = float(shape @ shape) ** -0.5
            z = float(shape @ residual) * error
            test |= {"amplitude": z * error, "amplitude_error": error, "amplitude_z": z}
    errors = np.sqrt(np.maximum(np.diag(cov), 0)).reshape(-1, len(names)).T
    return BandPowers(
        spectra=tuple(names),
        ell_eff=ell_eff,
        values=values,
        errors=errors,
        used=used,
        theory=theory,
        **test,
        **validity,
    )
