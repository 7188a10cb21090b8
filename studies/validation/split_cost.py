"""On the same skies: what a noise level that is 5% wrong does, and what splits cost."""

import healpy as hp
import numpy as np
from skies import planck_spectra

import needlet_plugin as ndl

NSIDE = 64


def main(args):
    cl, bank = planck_spectra(3 * NSIDE - 1)[0], ndl.NeedletBank(2 * NSIDE)
    variance = cl[NSIDE] / hp.nside2pixarea(NSIDE)  # of the mean: N = S at l = NSIDE
    np.random.seed(0)

    def sky():
        noise = np.random.normal(0, (2 * variance) ** 0.5, (2, 12 * NSIDE**2))
        return ndl.NeedletField.from_splits(None, hp.synfast(cl, NSIDE) + noise, lmax=2 * NSIDE)

    first, rows = sky(), []
    true, wrong, split = (
        ndl.NeedletEstimator.from_field(first, bank, cl, noise_variance=given, n_draws=2000)
        for given in (variance, 0.95 * variance, None)
    )
    for _ in range(args.skies or 300):
        field, row = sky(), []
        for estimator in (true, wrong, split):
            fit, shape = estimator.goodness_of_fit(field), estimator.gaussianity(field)
            row.append(
                [fit.z, fit.pvalues < 0.05, fit.ratio, shape.skewness.value, shape.kurtosis.value]
            )
        rows.append(row)
    mean, scatter = np.mean(rows, axis=0), np.std(rows, axis=0)
    print("| ℓ | N/S | Wrong level: mean z | False alarms | Splits: mean z | False alarms | Cost |")
    print("|---" * 7 + "|")
    for i, (low, high) in enumerate(fit.ell_ranges):
        weights = bank.windows[bank.j == fit.j[i]][0] ** 2 * (2 * np.arange(2 * NSIDE + 1) + 1)
        ratio = cl[NSIDE] * weights.sum() / (weights @ cl[: len(weights)])
        alarms = " | ".join(f"{mean[k, 0, i]:+.2f} | {mean[k, 1, i]:.0%}" for k in (1, 2))
        cost = ", ".join(f"{value:.2f}" for value in scatter[2, 2:, i] / scatter[0, 2:, i])
        print(f"| {low}–{high} | {ratio:.2f} | {alarms} | {cost} |")
