"""Which departures the Minkowski functionals find sooner than the skewness and kurtosis do."""

import healpy as hp
import numpy as np
from scipy import stats
from skies import apodised_cut, planck_spectra

import needlet_plugin as ndl

NSIDE, LMAX = 64, 128
CL = planck_spectra(3 * NSIDE - 1)[0] * hp.gauss_beam(np.radians(1), 3 * NSIDE - 1) ** 2

#: One window that holds nearly all the multipoles.
WIDE = np.clip(np.minimum((np.arange(LMAX + 1) - 4) / 4, (LMAX - np.arange(LMAX + 1)) / 30), 0, 1)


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
    """The sky gains the square of its slope, and its pixels are then given Gaussian values
    again."""
    sky, *gradient = hp.alm2map_der1(hp.map2alm(sky), NSIDE)
    slope = np.square(gradient).sum(axis=0)
    bent = sky / sky.std() + 0.03 * slope / slope.mean()
    return sky.std() * stats.norm.ppf((stats.rankdata(bent) - 0.5) / len(bent))


def main(args):
    np.random.seed(25)
    field = ndl.NeedletField(apodised_cut(NSIDE, 12, 5), None, spin=0, lmax=LMAX)
    banks = ndl.NeedletBank(LMAX), ndl.NeedletBank.from_windows([WIDE])
    estimators = [ndl.NeedletEstimator.from_field(field, bank, CL) for bank in banks]
    tests = [test for one in estimators for test in (one.minkowski, one.gaussianity)]
    print("| Departure | `minkowski` | `gaussianity` | The same, with one wide window | |")
    print("|---" * 5 + "|")
    for change in (np.asarray, squared, sources, patchy, steps, slopes):
        skies = (field.with_maps(change(gaussian())) for _ in range(args.skies or 100))
        rates = np.mean([[test(sky).pvalue < 0.05 for test in tests] for sky in skies], axis=0)
        print(f"| {change.__name__} | {' | '.join(f'{x:.0%}' for x in rates)} |", flush=True)
