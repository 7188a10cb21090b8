"""Test a map's spectrum, Gaussianity and isotropy, scale by scale."""

import argparse
from typing import Any

from .._core.bank import NeedletBank
from .._core.field import NeedletField
from .._core.transform import transform
from .._inference.sup_test import plot_paths
from .._sky.kept_points import NothingToTest
from .._statistics.estimator import NeedletEstimator
from .console import Console, as_record
from .folder import Folder, add_output_arguments
from .inputs import Inputs
from .options import add_field_arguments, add_model_arguments
from .simulate import add_simulation_arguments, calibrated, check_simulation_arguments, executor_for
from .verdict import verdict

_TESTS = ("fit", "gaussianity", "isotropy")
_FIGURES = (*_TESTS, "sup_test", "coefficients", "local_power")
_SHOWN_LMAX = 130  # finer scales than this look like grain on a whole-sky map


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_field_arguments(parser, "2 NSIDE")
    add_model_arguments(parser, "the theory spectrum; without it, the fit is not tested")
    add = parser.add_argument_group("tests").add_argument
    add("--max-discrepancy", type=float, default=0.1, metavar="D", help="of points kept (0.1)")
    add("--draws", type=int, default=10_000, help="for the coarse scales' null laws (10000)")
    add("--seed", type=int, default=0, help="of every simulation (default: 0)")
    add("--alpha", type=float, default=0.01, help="the verdict's significance level (0.01)")
    add_simulation_arguments(parser)
    add_output_arguments(parser)


def _file_name(stem: str, mode: str, extension: str) -> str:
    return f"{stem}{'' if mode == 'T' else '_' + mode}.{extension}"


def run(args: argparse.Namespace, console: Console) -> None:
    if not 0 < args.alpha < 1:
        raise ValueError(f"--alpha is a probability between 0 and 1, not {args.alpha}")
    simulate, inputs = check_simulation_arguments(args), Inputs(args, console, quick=True)
    cl, noise = inputs.model()
    options = {
        "noise": noise,
        "seed": args.seed,
    }
    options |= {"max_discrepancy": args.max_discrepancy, "n_draws": args.draws}
    kinds = [*((stem, "ecsv") for stem in _TESTS), *((stem, "png") for stem in _FIGURES)]
    names = [_file_name(stem, mode, ext) for mode in inputs.modes for stem, ext in kinds]
    folder = Folder(args, ["windows.png", *names], console)

    verdicts, untested = [], []
    with executor_for(args) as pool:
        for spin in inputs.spins:
            field = inputs.field(spin, remove_dipole=True)
            options["noise_variance"] = inputs.variance(field)
            for mode in (m for m in inputs.modes if (m != "T") == bool(spin)):
                try:
                    estimator = NeedletEstimator.from_field(
                        field, inputs.bank, cl, mode=mode, progress=console.progress, **options
                    )
                except NothingToTest as error:
                    untested.append(f"{mode}: {error}")
                    console.record[mode] = {"not_tested": str(error)}
                    continue
                estimator = calibrated(estimator, args, pool, console) if simulate else estimator
                verdicts += _report(estimator, field, cl is not None, args.alpha, console, folder)
                del estimator
    if not verdicts:
        raise ValueError(" ".join(untested))
    folder.figure("windows.png", inputs.bank.plot)
    console.say(f"\nVerdict, at a significance level of {args.alpha:g} for each test")
    for line in verdicts + untested:
        console.say(f"  {line}")
    folder.close()


def _report(
    estimator: NeedletEstimator,
    field: NeedletField,
    with_fit: bool,
    alpha: float,
    console: Console,
    folder: Folder,
) -> list[str]:
    """Print and write one mode's results; return its verdicts."""
    mode, lines = estimator.mode, []
    results: dict[str, Any] = {"fit": estimator.goodness_of_fit(field)} if with_fit else {}
    results |= {"gaussianity": estimator.gaussianity(field), "isotropy": estimator.isotropy(field)}
    console.record[mode] = {}
    for test, result in results.items():
        rejected, words = verdict(test, result, alpha)
        lines.append(f"{mode}: {words}")
        console.say(f"\n{result}")
        console.record[mode][test] = {
            "rejected": bool(rejected),
            "decided": rejected is not None,
            "verdict": words,
            **as_record(result),
        }
        folder.table(_file_name(test, mode, "ecsv"), result)
        folder.figure(_file_name(test, mode, "png"), result.plot)

    shape = results["gaussianity"]
    walks = {"power": results["fit"].sup_test} if with_fit else {}
    walks |= {"skewness": shape.skewness.sup_test, "kurtosis": shape.kurtosis.sup_test}
    j = int(estimator.j[max(0, (shape.ell_ranges[:, 1] <= _SHOWN_LMAX).sum() - 1)])

    def draw_coefficients(ax: Any) -> None:
        bank = estimator.bank
        one = NeedletBank.from_windows(bank.windows[bank.j == j], j=[j])
        transform(field, one).plot(j, ax, scale_mask=estimator.get_scale_mask(j), mode=mode)

    folder.figure(_file_name("sup_test", mode, "png"), lambda ax: plot_paths(walks, ax))
    folder.figure(_file_name("coefficients", mode, "png"), draw_coefficients)
    folder.figure(
        _file_name("local_power", mode, "png"), lambda ax: estimator.plot_local_power(field, j, ax)
    )
    return lines
