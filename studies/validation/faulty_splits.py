"""Does a fault of the noise show where it should, and nowhere else?

`null_test` gets four splits of a drawn set-up: as they are, with one of a wrong gain, and with a
glitch in one. The tests of the sky get two splits whose noise has heavy tails or glitched rings.
"""

import collections
import functools
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

import healpy as hp
import numpy as np
from skies import galactic_cut, planck_spectra

import needlet_plugin as ndl
from needlet_plugin._support.caveats import NothingToTest
from validation.splits import SplitSetup

NSIDE = 32


def four_splits(seed, n_skies):
    """The gain is off by eight of its errors, and the glitch is ten times its split's noise."""
    setup, found = SplitSetup(seed, NSIDE, count=4), collections.defaultdict(list)

    def tested(name, splits, culprit=None):
        result = ndl.null_test(setup.field.with_maps(splits), mode=setup.mode, n_draws=600)
        rejected = result.pvalue < 0.05
        found[name].append([result.valid, rejected, rejected and result.suspect == culprit])
        return result

    try:
        for _ in range(n_skies):
            result = tested("four splits, no fault", splits := setup.splits(sky := setup.signal()))
    except NothingToTest:
        return found
    k = seed % 4
    if np.isfinite(result.gain_error[k]):
        wrong = [one + (n == k) * 8 * result.gain_error[k] * sky for n, one in enumerate(splits)]
        tested("four splits, a wrong gain", wrong, k)
    centre = hp.smoothing(setup.mask, fwhm=0.3).argmax()
    disc = hp.query_disc(NSIDE, hp.pix2vec(NSIDE, centre), 1.5 * hp.nside2resol(NSIDE))
    splits[k][:, disc] += 10 * np.std((splits[k] - sky)[:, setup.mask > 0])
    tested("four splits, a glitch", splits, k)
    return found


def _noise(kind, rng):
    noise = rng.standard_normal((2, 12 * NSIDE**2))
    if kind.startswith("Student"):
        noise = rng.standard_t(dof := int(kind.split()[1]), noise.shape) / (dof / (dof - 2)) ** 0.5
    for ring in rng.integers(10, 4 * NSIDE - 10, 3) if kind == "three glitched rings" else ():
        first, count = (one.item() for one in hp.ringinfo(NSIDE, np.array([ring]))[:2])
        noise[rng.integers(2), first : first + count] += 4 * rng.standard_t(3, count)
    return noise


def two_splits(seed, n_skies):
    """At l = NSIDE the noise is as strong as the sky."""
    rng, found = np.random.default_rng(seed), collections.defaultdict(list)
    np.random.seed(seed)
    cl, beam = planck_spectra(95)[0], hp.gauss_beam(np.radians(3), 95)
    rms = np.sqrt(2 * (cl * beam**2)[NSIDE] / hp.nside2pixarea(NSIDE))
    mask = galactic_cut(NSIDE, 10, 5, 2, seed)
    for kind in ("Gaussian", "Student 8", "Student 3", "three glitched rings"):
        estimator = noise = None
        for _ in range(n_skies):
            splits = hp.synfast(cl * beam**2, NSIDE) + rms * _noise(kind, rng)
            field = ndl.NeedletField.from_splits(mask, splits, beam=beam, lmax=64, nthreads=1)
            noise = noise or ndl.NeedletNoise.from_splits(field)
            estimator = estimator or ndl.NeedletEstimator.from_field(
                field, ndl.NeedletBank(64), cl, n_draws=600
            )
            results = {
                k: getattr(estimator, k)(field) for k in ("gaussianity", "peaks", "minkowski")
            }
            results["sources"] = ndl.find_sources(field, cl, noise=noise)
            results["modulation"] = ndl.fit_modulation(field, cl, noise=noise)
            for name, result in results.items():
                found[f"{kind}, {name}"].append([result.valid, result.pvalue < 0.05, False])
    return found


def _run(job, seed, n_skies):
    warnings.simplefilter("ignore", ndl.NeedletWarning)
    return job(seed, n_skies)


def main(args):
    os.environ["OMP_NUM_THREADS"] = "1"  # one set-up on each core
    seeds, pooled = (
        range(args.first_seed, args.first_seed + args.setups),
        collections.defaultdict(list),
    )
    plans = (four_splits, seeds, args.skies or 8), (two_splits, seeds[::10], 3 * (args.skies or 8))
    with ProcessPoolExecutor(args.workers, multiprocessing.get_context("spawn")) as pool:
        for job, its_seeds, n_skies in plans:
            for found in pool.map(functools.partial(_run, job, n_skies=n_skies), its_seeds):
                for name, rows in found.items():
                    pooled[name] += rows
    print(
        "| Case | Skies | Flagged | Below 0.05 | Below 0.05, not flagged | Named |\n"
        + "|---" * 6
        + "|"
    )
    for name, rows in pooled.items():
        valid, rejected, named = np.array(rows, bool).T
        shares = (f"{one.mean():.1%}" for one in (~valid, rejected, rejected & valid, named))
        print(f"| {name} | {len(rows)} | {' | '.join(shares)} |")
