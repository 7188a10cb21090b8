"""Which departures the Minkowski functionals find sooner than the skewness and kurtosis do."""

import healpy as hp
import numpy as np
from scipy import stats
from skies import apodised_cut, planck_spectra

import needlet_plugin as ndl

NSIDE, LMAX = 64, 128
CL = planck_spectra(3 * NSIDE - 1)[0] * hp.gauss_beam(np.radians(1), 3 * NSIDE - 1) ** 2


def gaussian():
    return hp.synfast(CL, NSIDE)


def squared(sky):
    return sky + 0.025 * sky**2 / sky.std()


def sources(sky):
    spikes = np.zeros(len(sky))
    spikes[np.random.choice(len(sky), 100)] = 1
    sources = hp.smoothing(spikes, np.radians(1), iter=0)
    return sky + 5.5 * sky.std() * sources / sources.max()


def patchy(sky):
    """The amplitude changes from place to place, over some ten degrees."""
    pattern = hp.synfast(np.ones(16), NSIDE)
    return sky * (1 + 0.07 * pattern / pattern.std())


def steps(sky):
    """Discs of equal and opposite heights, whose edges are like those that cosmic strings leave."""
    size = 0.55 * sky.std()
    for centre in np.random.normal(size=(60, 3)):
        sky[hp.query_disc(NSIDE, centre / np.linalg.norm(centre), 0.15)] += size * np.random.choice(
            [-1, 1]
        )
    return sky


def slopes(sky):
    """The finest scale gains the square of its slope, and is then given Gaussian values again."""
    alm, window = hp.map2alm(sky, LMAX), ndl.NeedletBank(LMAX).windows[6]
    fine = hp.alm2map(hp.almxfl(alm, window), NSIDE)
    slope = np.square(hp.alm2map_der1(hp.almxfl(alm, window), NSIDE)[1:]).sum(axis=0)
    bent = fine / fine.std() + 0.08 * slope / slope.mean()
    return sky - fine + fine.std() * stats.norm.ppf((stats.rankdata(bent) - 0.5) / len(bent))


def main(args):
    np.random.seed(25)
    field = ndl.NeedletField(apodised_cut(NSIDE, 12, 5), None, spin=0, lmax=LMAX)
    estimator, count = (
        ndl.NeedletEstimator.from_field(field, ndl.NeedletBank(LMAX), CL),
        args.skies or 100,
    )
    print("| Departure | `minkowski` | `gaussianity` |\n|---|---|---|")
    for change in (np.asarray, squared, sources, patchy, steps, slopes):
        skies = (field.with_maps(change(gaussian())) for _ in range(count))
        found = [
            [test(sky).pvalue < 0.05 for test in (estimator.minkowski, estimator.gaussianity)]
            for sky in skies
        ]
        print(
            f"| {change.__name__} | "
            + " | ".join(f"{x:.0%}" for x in np.mean(found, axis=0))
            + " |",
            flush=True,
        )
