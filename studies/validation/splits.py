"""False alarms with splits, on drawn set-ups whose noise no model of the package describes.

The splits may be deep in different places, and the weights that they are given may be wrong.
Every few skies the estimators are built anew, on the very sky that they then test. P-values
are pooled over set-ups, since building for each sky is too slow to judge each set-up alone.
"""

import collections
import contextlib
import functools
import json
import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from skies import vectors

import needlet_plugin as ndl
from needlet_plugin._support.caveats import NothingToTest
from validation.false_alarms import all_pvalues
from validation.scans import ScanNoise
from validation.setups import Setup

OTHERS = 7  # further skies that each estimator tests


class SplitSetup(Setup):
    def __init__(self, seed, nside=None, count=None):
        super().__init__(
            seed, nside or int(np.random.default_rng(seed).choice([32, 64], p=[0.85, 0.15]))
        )
        rng = np.random.default_rng([2022, seed])
        np.random.seed(seed)
        self.ratio, count = 10 ** rng.uniform(-1, 1), count or int(rng.choice([2, 2, 2, 3, 4]))
        level = self.ratio * (self.cl[2 * self.mode] * self.beam**2)[self.nside]
        self.scan = ScanNoise(self.nside, level, rng)
        self.depths = rng.uniform(1, 3, count) ** (rng.random() < 0.4)
        axes = rng.normal(size=(count, 3))
        axes = (axes - axes.mean(axis=0)) / np.linalg.norm(axes - axes.mean(axis=0), axis=1).max()
        slope = rng.uniform(0.3, 1) * (rng.random() < 0.7)
        self.places = np.exp(slope * axes @ vectors(self.nside))  # each split's rms
        self.reach = rng.choice(["all the noise", "the white noise"])  # that follows those
        weights = {
            "no weights": None,
            "weights for the mean depths": self.depths,
            "wrong weights": self.depths * np.exp(rng.uniform(-0.5, 0.5, count)),
            "hit maps as weights": self.depths[:, None] / self.places**2,
            "wrong hit maps as weights": np.exp(
                0.5 * rng.normal(size=(count, 3)) @ vectors(self.nside)
            ),
        }
        given = rng.choice(list(weights))
        self.words = [
            word for word in self.words if "noise" not in word and "templates" not in word
        ]
        self.words += [f"{count} splits" + " of unequal depth" * bool(np.ptp(self.depths))]
        self.words += [f"N/S {self.ratio:.1f}", str(self.scan), str(given)]
        self.words += [f"{self.reach} goes as exp({slope:.1f} x)"] * bool(slope)
        self.options = {"beam": self.beam, "lmax": self.lmax, "purify_b": self.pure, "nthreads": 1}
        self.field = ndl.NeedletField.from_splits(
            self.mask, self.splits(self.signal()), weights=weights[given], **self.options
        )

    def splits(self, signal):
        sizes = np.sqrt(self.depths.sum() / self.depths)
        follows = np.array([[1], [self.reach == "all the noise"], [self.reach == "all the noise"]])
        return [
            signal + size * self.scan.draw(len(signal), rms**follows)
            for size, rms in zip(sizes, self.places, strict=True)
        ]

    def sky(self):
        return self.field.with_maps(self.splits(self.signal()))


def holds(result):
    return not any(caveat.invalidates for caveat in result.caveats)


class Run:
    """One set-up's numbers, by name. A flagged one is NaN."""

    def __init__(self, setup):
        self.setup, self.numbers = setup, collections.defaultdict(list)

    def add(self, name, value, valid=True):
        self.numbers[name].append(float(value) if valid else np.nan)

    def tests(self, own, others):
        setup = self.setup
        estimator = ndl.NeedletEstimator.from_field(
            own, setup.bank, setup.cl, mode=setup.mode, n_draws=600, seed=np.random.randint(2**30)
        )
        for field in (own, *others):
            for name, p in all_pvalues(estimator, field, True).items():
                self.add(f"p {name.split()[0]}", p)
                if field is own:
                    self.add("p own sky, all tests", p)
            fit, peaks = estimator.goodness_of_fit(field), estimator.peaks(field)
            for z in (fit.ratio - 1) / fit.error:
                self.add("z ratio", z)
            shape = estimator.gaussianity(field)
            self.add("p peaks", peaks.pvalue, holds(peaks))
            self.add("p gaussianity, if valid", shape.pvalue, holds(shape))

    def minkowski(self, own, others):
        setup = self.setup
        estimator = ndl.NeedletEstimator.from_field(
            own, setup.bank, setup.cl, mode=setup.mode, n_draws=600
        )
        for field in (own, *others, *(setup.sky() for _ in range(1 + OTHERS))):
            found = estimator.minkowski(field)
            self.add("p minkowski", found.pvalue, holds(found))

    def modulation(self, own, others):
        setup = self.setup
        options = {
            "lmax": min(setup.lmax, 48),
            "mode": setup.mode,
            "noise": ndl.NeedletNoise.from_splits(own),
        }
        for field in (own, *others):
            fit = ndl.fit_modulation(field, setup.cl, **options)
            self.add("p modulation", fit.pvalue, holds(fit))
            if field is own:
                self.add("p modulation, own sky", fit.pvalue, holds(fit))

    def bands(self, own, others):
        for j in self.setup.bank.j:  # as the error for a small mask advises
            with contextlib.suppress(ValueError):
                workspace = ndl.NeedletWorkspace.from_fields(
                    own, own, self.setup.bank.merge_coarse(j)
                )
                break
        values = ndl.compute_full_master(own, own, workspace=workspace)
        lmin = 10 if workspace._pair.testable(10, None).any() else 0  # as the error advises
        result = workspace.chi_square(values, self.setup.cl, lmin=lmin)
        z = (values - result.theory) / np.maximum(result.errors, 1e-300)
        for at in np.argwhere((result.ell_eff > 16) & np.isin(result.flags, ["", "rough error"])):
            self.add("z band", z[tuple(at)], result.valid[tuple(at)])
        self.add("p chi_square", result.pvalue, holds(result))

    def fit(self, own, others):
        fit = ndl.fit_spectrum(own, self.setup.cl, mode=self.setup.mode)
        self.add("p fit_spectrum", fit.pvalue, holds(fit))
        noise = ndl.NeedletNoise.from_splits(own)
        for field in (own, *others):
            fit = ndl.fit_spectrum(
                field, self.setup.cl, mode=self.setup.mode, noise=None if field is own else noise
            )
            for name, p, z in zip(fit.names, fit.pvalues, fit.z, strict=True):
                self.add(f"p {name}" + ", another sky's noise" * (field is not own), p, holds(fit))
                self.add(f"z {name}", z, holds(fit))

    def sources(self, own, others):
        noise = ndl.NeedletNoise.from_splits(own)
        for field in (own, *others) if self.setup.mode == "T" else ():
            found = ndl.find_sources(field, self.setup.cl, noise=noise)
            self.add("p sources", found.pvalue, holds(found))
            if field is own:
                self.add("p sources, own sky", found.pvalue, holds(found))

    def bispectrum(self, own, others):
        if self.setup.mode == "T":
            estimator = ndl.NeedletBispectrum.from_field(own, self.setup.cl)
            for field in (own, *others):
                triples = estimator.measure(field)
                self.add("p bispectrum", triples.pvalue, holds(triples))
                for shape in ("local", "equilateral"):
                    fit = estimator.fit(field, shape)
                    self.add("p f_NL", fit.pvalue, holds(fit))

    def null(self, own, others):
        setup, signal = self.setup, self.setup.signal()
        first, second = (setup.field.with_maps(setup.splits(signal)) for _ in range(2))
        result = ndl.null_test(
            first, second, setup.bank, mode=setup.mode, n_draws=600, seed=np.random.randint(2**20)
        )
        self.add("p null_test", result.pvalue)
        for p, gain, error, valid in zip(
            result.pvalues, result.gain, result.gain_error, result.gain_valid, strict=True
        ):
            self.add("p null_test, by scale", p)
            self.add("z gain", (gain - 1) / error, valid)


PARTS = ("tests", "bands", "fit", "sources", "bispectrum", "null", "modulation", "minkowski")


def split_setup(seed, car):
    if not car:
        return SplitSetup(seed)
    from validation.striped_patch import StripedPatch

    return StripedPatch(seed)


def run_setup(seed, parts, n_builds, out=None, car=False):
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ndl.NeedletWarning)
        run, refused = Run(split_setup(seed, car)), set()
        for _ in range(n_builds):
            count = OTHERS * bool(set(parts) - {"bands", "null"})
            own, *others = (run.setup.sky() for _ in range(1 + count))
            for part in (part for part in parts if part not in refused):
                try:
                    getattr(run, part)(own, others)
                except NothingToTest:
                    refused.add(part)
    for part in refused:
        run.add(f"refused set-ups: {part}", np.nan)
    rates = {
        k: np.mean(np.array(v)[np.isfinite(v)] < 0.05)
        for k, v in run.numbers.items()
        if k[0] == "p" and np.isfinite(v).sum() >= 16
    }
    worst = max(rates, key=rates.get, default=None)
    print(
        f"{run.setup} ({time.perf_counter() - start:.0f} s)",
        worst and f"{worst} {rates[worst]:.0%}",
        sep="; ",
        flush=True,
    )
    if out is not None:
        (out / f"splits_{seed}{'_car' * car}.json").write_text(json.dumps(run.numbers))
    return run.numbers


def main(args):
    os.environ["OMP_NUM_THREADS"] = "1"  # one set-up on each core
    job = functools.partial(
        run_setup, parts=args.parts or PARTS, n_builds=args.skies or 4, out=args.out, car=args.car
    )
    pooled = collections.defaultdict(list)
    with ProcessPoolExecutor(args.workers, multiprocessing.get_context("spawn")) as pool:
        for numbers in pool.map(
            job, args.seeds or range(args.first_seed, args.first_seed + args.setups)
        ):
            for name, values in numbers.items():
                pooled[name] += values
    print(
        "\n| Numbers | Count | Flagged | Below 0.05 | Below 0.01 | Mean | Scatter |\n"
        + "|---" * 7
        + "|"
    )
    for name, values in sorted(pooled.items()):
        valid = np.array(values)[np.isfinite(values)]
        cells = ["", "", "", ""]
        if len(valid) and name[0] == "p":
            cells[:2] = (f"{np.mean(valid < level):.1%}" for level in (0.05, 0.01))
        elif len(valid):
            cells[2:] = f"{valid.mean():+.2f}", f"{valid.std():.2f}"
        print(
            f"| {name} | {len(values)} | {1 - len(valid) / len(values):.0%} | {' | '.join(cells)} |"
        )
