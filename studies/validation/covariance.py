"""`joint_covariance` of temperature and polarisation together, against plain simulations."""

import time
import warnings

import healpy as hp
import numpy as np
from skies import galactic_cut, planck_spectra, scan_variance

import needlet_plugin as ndl

NSIDE, LMAX = 32, 64
SHOWN = ["TT", "TE", "EE", "EB", "BB"]


def main(args):
    warnings.simplefilter("ignore", ndl.ValidityWarning)
    n_skies, bank = args.skies or 2000, ndl.NeedletBank(LMAX, 1.6).merge_coarse(3)
    mask = ndl.mask_apodization(galactic_cut(NSIDE, 15, 20, 2.5), 10, "C2")
    cl, beam = planck_spectra(3 * NSIDE - 1), hp.gauss_beam(np.radians(3), 3 * NSIDE - 1)
    t, p = (ndl.NeedletField(mask, None, spin=s, beam=beam, lmax=LMAX) for s in (0, 2))
    pairs, variance = [(t, t), (t, p), (p, p)], scan_variance(NSIDE, 0.03)
    workspaces = [ndl.NeedletWorkspace.from_fields(*pair, bank) for pair in pairs]

    start = time.perf_counter()
    named = dict(zip(["TT", "EE", "BB", "TE"], cl, strict=True))
    cov = ndl.joint_covariance(pairs, bank, named, noise_variance={p: variance})
    seconds = time.perf_counter() - start

    def band_powers():
        sky = hp.synfast(cl * beam**2, NSIDE, new=True)
        sky[1:] += np.sqrt(variance) * np.random.normal(size=sky[1:].shape)
        seen = {t: t.with_maps(sky[0]), p: p.with_maps(sky[1:])}
        coupled = [ndl.compute_coupled_cell(seen[a], seen[b]) for a, b in pairs]
        return np.concatenate(
            [w.decouple_cell(pcl).T.ravel() for w, pcl in zip(workspaces, coupled, strict=True)]
        )

    np.random.seed(32)
    start = time.perf_counter()
    values = np.array([band_powers() for _ in range(n_skies)])
    each = (time.perf_counter() - start) / n_skies

    names = np.concatenate([np.tile(w.spectra, len(bank.j)) for w in workspaces])
    kept = np.isin(names, SHOWN)
    names, values, cov = names[kept], values[:, kept], cov[np.ix_(kept, kept)]
    sigma = np.sqrt(np.diag(cov))
    ratio = sigma / values.std(axis=0, ddof=1)
    error = np.abs(cov / np.outer(sigma, sigma) - np.corrcoef(values.T))
    print("| Spectrum | σ / scatter | Largest error of a correlation |\n|---|---|---|")
    for name in SHOWN:
        rows = names == name
        print(f"| {name} | {ratio[rows].min():.2f}–{ratio[rows].max():.2f} | ", end="")
        print(f"{error[rows].max():.2f} |")
    # The error of a standard deviation is sqrt((kurtosis - 1) / 4n), and it should be 2%.
    kurtosis = np.mean(((values - values.mean(axis=0)) / values.std(axis=0)) ** 4, axis=0)
    needed = (kurtosis.max() - 1) / (4 * 0.02**2)
    print(f"\n{len(names)} band powers in {seconds:.2g} s. Every σ to 2% takes {needed:.0f} plain")
    print(f"simulations, or {needed * each:.2g} s.")
