"""Every test of a map, in one call."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from .._core.bank import NeedletBank
from .._core.field import NeedletField, observation_of
from .._core.observation import Observation, tested_mode
from .._core.spectra import GivenSpectra
from .._core.transform import transform
from .._distributions.discoveries import check_fdr
from .._distributions.null_sample import NullSample
from .._distributions.sup_test import plot_paths
from .._model.arguments import tested_model
from .._model.galaxy import explained
from .._scales.arguments import prepare
from .._scales.caveats import not_simulated
from .._scales.hypothesis import NullHypothesis
from .._simulation.campaign import Campaign, affordable_skies
from .._simulation.checkpoint import Measured
from .._simulation.engine import Engine
from .._statistics.estimator import NeedletEstimator, calibrated, ensemble_of, estimator_for
from .._statistics.minkowski import minkowski_result
from .._statistics.modulation.fit import ModulationFitter
from .._statistics.own_statistics import OwnStatistics
from .._statistics.spectrum_fit.fit import SpectrumFitter
from .._support.caveats import NothingToTest
from .._support.result import pooled
from .._support.types import Progress
from .report import CAPTIONS, Figure, Report, report_of
from .verdict import check_alpha, is_near, is_reserved, verdict

TESTS = tuple(CAPTIONS)
_FITTERS: dict[str, Any] = {"spectrum_fit": SpectrumFitter, "modulation": ModulationFitter}
_NEED_MODEL = ("fit", *_FITTERS)
_NEAR_RUNS, _MOST_RUNS = 4, 16  # which halve and quarter the Monte Carlo error
_CHEAP = ("modulation", "minkowski")  # they draw few skies, and small ones at any NSIDE
_SMALL, _PRECISION = 0.1, 0.07  # p-values below the first are wanted to this share of themselves
_OWN_SKIES = 1000  # at the least, for a user's statistics: their floor is then 0.01
_SHOWN_LMAX = 130  # finer scales than this look like grain on a whole-sky map


def _all_of(measures: Sequence[Any], seen: Observation) -> Measured:
    return {name: values for one in measures for name, values in one.measure(seen).items()}


def _needs_more(name: str, runs: Sequence[Any], alpha: float) -> bool:
    result = pooled(runs)
    if name not in _CHEAP:
        return is_near(result, alpha) and len(runs) < _NEAR_RUNS
    is_small = result.valid and result.pvalue_floor <= result.pvalue < _SMALL
    return is_near(result, alpha) or (is_small and result.pvalue_error > _PRECISION * result.pvalue)


def _draw_coefficients(estimator: NeedletEstimator, seen: Observation, j: int, ax: Any) -> None:
    bank = NeedletBank.from_windows([estimator.get_window(j)], j=[j])
    coefficients = transform(seen, bank, dtype="float32")
    coefficients.plot(j, ax, scale_mask=estimator.get_scale_mask(j), mode=estimator.mode)


def _figures(
    estimator: NeedletEstimator, seen: Observation, results: Mapping[str, Any]
) -> Iterator[Figure]:
    mode, tops = estimator.mode, ensemble_of(estimator).ell_ranges[:, 1]
    walks = {"power": results["fit"].sup_test} if "fit" in results else {}
    if shape := results.get("gaussianity"):
        walks |= {"skewness": shape.skewness.sup_test, "kurtosis": shape.kurtosis.sup_test}
    if walks:
        yield Figure("sup_test", mode, functools.partial(plot_paths, walks))
    j = int(estimator.j[max(0, (tops <= _SHOWN_LMAX).sum() - 1)])
    yield Figure("coefficients", mode, functools.partial(_draw_coefficients, estimator, seen, j))
    yield Figure("local_power", mode, functools.partial(estimator.plot_local_power, seen, j))


@dataclass(eq=False)
class _Analysis:
    """Of one mode. It gathers the figures, and the reasons why tests could not run."""

    seen: Observation
    null: NullHypothesis
    masked_spectrum: Any
    model: Any  # as the fits take it; None without a spectrum
    functions: Mapping[str, Any]
    campaign: Campaign | None
    fdr: float
    not_tested: dict[str, str] = dataclasses.field(default_factory=dict)
    figures: list[Figure] = dataclasses.field(default_factory=list)
    first: NeedletEstimator | None = None

    def _estimator(self, names: Sequence[str], engine: Engine) -> NeedletEstimator | None:
        if not names:
            return None
        if self.first and set(names) <= set(_CHEAP):
            return self.first
        null = dataclasses.replace(self.null, seed=engine.seed)
        try:
            members = bool({"fit", "gaussianity"} & set(names))
            return estimator_for(null, self.masked_spectrum, engine, members=members)
        except NothingToTest as error:
            self.not_tested |= dict.fromkeys(names, str(error))
            return None

    def _fitters(self, names: Sequence[str], engine: Engine) -> dict[str, Any]:
        found = {}
        for name in (name for name in _FITTERS if name in names):
            try:
                found[name] = _FITTERS[name](self.seen, self.model, self.null.mode, engine)
            except ValueError as error:
                if name != "modulation" and not isinstance(error, NothingToTest):
                    raise
                self.not_tested[name] = str(error)
        return found

    def run(self, names: Sequence[str], engine: Engine) -> dict[str, Any]:
        """Each of the user's simulations is made once, for all the tests."""
        seen, model, campaign = self.seen, self.null.model, self.campaign
        own = OwnStatistics({name: f for name, f in self.functions.items() if name in names})
        values = own.measure(seen) if own.functions else {}
        by_scale = [name for name in TESTS if name in names and name not in _FITTERS]
        estimator, fitters = self._estimator(by_scale, engine), self._fitters(names, engine)
        measures, samples = [*fitters.values(), *[own] * bool(values)], {}
        # A user's function need not be safe for threads.
        serial = dataclasses.replace(engine, nthreads=1) if values else engine
        settings = {"statistics": [[k, f"{v.sum():.5g}"] for k, v in values.items()] or None}
        if campaign and estimator:
            estimator = calibrated(estimator, campaign, serial, measures, **settings)
            found = ensemble_of(estimator).calibration
            samples = {k: NullSample(v, caveats=found.caveats) for k, v in found.simulated.items()}
        elif campaign and measures:
            measure = functools.partial(_all_of, measures)
            samples = campaign.run(serial, model, measure, tests=list(fitters), **settings)
        results: dict[str, Any] = {}
        for name, fitter in fitters.items():
            held = {"spectrum_fit": "estimate", "modulation": "dipoles"}[name] in samples
            results[name] = result = fitter.result(seen, samples if held else None)
            if campaign and not held:
                caveats = (*result.caveats, not_simulated("fits"))
                results[name] = dataclasses.replace(result, caveats=caveats)
        if estimator:
            calls: dict[str, Callable[..., Any]] = {
                "fit": estimator.goodness_of_fit,
                "gaussianity": estimator.gaussianity,
                "isotropy": estimator.isotropy,
                "minkowski": lambda seen: explained(
                    minkowski_result(ensemble_of(estimator), seen, engine), seen
                ),
                "peaks": functools.partial(estimator.peaks, fdr=self.fdr),
            }
            results |= {name: calls[name](seen) for name in by_scale}
            if self.first is None:
                self.first, self.figures = estimator, list(_figures(estimator, seen, results))
        if values and not campaign:
            samples = Campaign(max(affordable_skies(seen, 2 * _OWN_SKIES), _OWN_SKIES)).run(
                serial, model, own.measure
            )
        results |= own.results(values, samples)
        return {name: results[name] for name in names if name in results}

    def settled(self, names: Sequence[str], engine: Engine, alpha: float) -> dict[str, Any]:
        """While a p-value is not well enough known, its test runs again on other skies."""
        runs = {name: [result] for name, result in self.run(names, engine).items()}
        for k in range(1, 1 if self.campaign else _MOST_RUNS):
            near = [name for name, found in runs.items() if _needs_more(name, found, alpha)]
            if not near:
                break
            again = dataclasses.replace(engine, seed=(engine.seed + k * 2**40) % 2**62)
            for name, result in self.run(near, again).items():
                runs[name].append(result)
        return {name: pooled(found) if found[1:] else found[0] for name, found in runs.items()}


def _chosen(tests: Any, functions: Any, has_model: bool) -> list[str]:
    """The names of the package's tests that are asked for."""
    if not isinstance(functions, Mapping) or not all(
        isinstance(name, str) and callable(function) for name, function in functions.items()
    ):
        raise ValueError('statistics must be {"name": a function from a field to numbers}')
    if taken := list(filter(is_reserved, functions)):
        raise ValueError(f"{taken[0]!r} is the name of one of the package's tests: choose another")
    if tests is None:
        return [name for name in TESTS if has_model or name not in _NEED_MODEL]
    tests = [tests] if isinstance(tests, str) else list(tests)
    if set(tests) - set(TESTS) or not (tests or functions):
        raise ValueError(f"tests must be some of {', '.join(TESTS)}, not {tests!r}")
    if not has_model and (needing := [name for name in tests if name in _NEED_MODEL]):
        raise ValueError(f"the test {needing[0]!r} needs a model: give cl (--cl)")
    return [name for name in TESTS if name in tests]


def analyze(
    field: NeedletField | Any,
    cl: GivenSpectra | None = None,
    noise: GivenSpectra | None = None,
    tests: Sequence[str] | None = None,
    statistics: Mapping[str, Callable[[NeedletField], ArrayLike]] | None = None,
    alpha: float = 0.01,
    *,
    noise_variance: ArrayLike | None = None,
    mode: str | None = None,
    bank: NeedletBank | None = None,
    fdr: float | None = None,
    max_discrepancy: float = 0.1,
    n_draws: int = 10_000,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **simulations: Any,
) -> Report:
    """Run every test that applies to a map, and give one p-value for them all.

    A test whose p-value is near `alpha`, or is small and only roughly known, runs again on other
    null skies. If its verdict could still depend on the seed, the report says that it is undecided.

    Parameters
    ----------
    field : NeedletField or NmtField
        The map, with its mask and beam.
    cl : array or mapping, optional
        The sky's C_l with no beam. Without it the map's own smoothed spectrum is the model, and
        "fit", "spectrum_fit" and "modulation" are left out.
    noise : array, mapping or NeedletNoise, optional
        A spectrum N_l with no beam, or any noise. By default that of the field's splits, if any.
    tests : list of str, optional
        Some of "fit", "spectrum_fit", "gaussianity", "isotropy", "modulation", "minkowski" and
        "peaks". By default all that apply; the modulation is not tested for B.
    statistics : mapping, optional
        ``{"name": function}``. Each function takes a `NeedletField` and gives a number or an array.
        It is ranked among 1000 to 2000 skies of the model, or among your `simulations`.
    alpha : float
        The significance level of the verdicts.
    noise_variance : array of shape (npix,), optional
        The variance of independent noise in each pixel (of Q and of U, for spin 2).
    mode : {"E", "B"}, optional
        For spin 2; by default both.
    bank : NeedletBank, optional
        By default B = 2.
    fdr : float, optional
        The false-discovery rate of the spots; by default `alpha`.
    max_discrepancy, n_draws : optional
        As in `NeedletEstimator.from_field`.
    seed : int
        Of any simulations. One seed always gives one answer.
    executor : concurrent.futures.Executor, optional
        Where the skies are simulated. The result does not depend on it.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.
    **simulations
        `simulator` and `n_sims`, or `files`, with the other options of
        `NeedletEstimator.calibrate`. Those skies then serve every test. For spin 2, ".E" or ".B"
        is added to the name of a `checkpoint`.

    Returns
    -------
    Report
    """
    check_alpha(alpha)
    seen, functions = observation_of(field), {} if statistics is None else statistics
    chosen, fdr = (
        _chosen(tests, functions, cl is not None),
        check_fdr(alpha if fdr is None else fdr),
    )
    modes = "EB" if seen.spin and mode is None else tested_mode(seen, mode)
    campaign, engine = Campaign.of(simulations), Engine(seed, seen.nthreads, progress, executor)
    if not seen.has_data:
        seen.alms()  # raises the error that says so
    bank = NeedletBank(seen.lmax) if bank is None else bank
    model = None if cl is None else tested_model(seen, cl, noise, noise_variance)
    results, verdicts, not_tested, figures = {}, [], dict[str, str](), []
    for one in modes:
        setting = prepare(
            seen, bank, cl, noise, noise_variance, one, max_discrepancy, n_draws, seed
        )
        its = campaign
        if campaign and campaign.checkpoint and seen.spin:
            its = dataclasses.replace(campaign, checkpoint=f"{campaign.checkpoint}.{one}")
        analysis = _Analysis(seen, *setting, model, functions, its, fdr)
        names = [name for name in chosen if (name, one) != ("modulation", "B") or tests]
        ending = f"_{one}" * (len(modes) > 1)
        for name, result in analysis.settled([*names, *functions], engine, alpha).items():
            results[name + ending * (name not in functions)] = result
            verdicts.append(verdict(name, result, alpha))
        not_tested |= {name + ending: why for name, why in analysis.not_tested.items()}
        figures += analysis.figures
        functions = {}  # they are of the whole field, and run once
    if not results:
        raise NothingToTest(". ".join(dict.fromkeys(not_tested.values())))
    return report_of(verdicts, alpha, not_tested, results, figures)
