"""Band powers of simulated skies: their bias, and the analytic errors against their scatter."""

import warnings

import healpy as hp
import numpy as np
from skies import apodised_cut, apodised_patch, planck_spectra

import needlet_plugin as ndl

NSIDE = 64
LMAX = 3 * NSIDE - 1
BANK = ndl.NeedletBank(LMAX)
SHOWN = BANK.j >= 2


def beam(fwhm_deg):
    return hp.gauss_beam(np.radians(fwhm_deg), LMAX)


def report(title, workspace, estimates, theory, observed, spectrum=0):
    """One row: analytic sigma over scatter, the bias in Monte Carlo errors, and false alarms."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ndl.NeedletWarning)
        cov = workspace.gaussian_covariance(*observed)
    options = {"spectra": [workspace.spectra[spectrum]]}
    tests = [workspace.chi_square(values, theory, cov, **options) for values in estimates]
    values = np.array(estimates)[:, spectrum, SHOWN]
    scatter = values.std(axis=0, ddof=1)
    bias = (values.mean(axis=0) - tests[0].theory[spectrum, SHOWN]) / scatter * len(values) ** 0.5
    ratio = tests[0].errors[spectrum, SHOWN] / scatter
    alarms = np.mean([test.pvalue < 0.05 for test in tests])
    warned = " (warns)" * bool(caught and "B" in workspace.spectra[spectrum])
    cells = " | ".join(f"{r:.2f} ({b:+.1f})" for r, b in zip(ratio, bias, strict=True))
    print(f"| {title}{warned} | {cells} | {alarms:.1%} |", flush=True)


def temperature(title, masks, n_skies):
    """Two noisy maps of one sky, with different masks and beams."""
    cl, beams, noise = planck_spectra(LMAX)[0], [beam(1.5), beam(2.0)], [0.1, 0.3]
    nside = hp.get_nside(masks[0])
    templates = [
        ndl.NeedletField(m, None, spin=0, beam=b, lmax=LMAX)
        for m, b in zip(masks, beams, strict=True)
    ]
    auto, cross = (ndl.NeedletWorkspace.from_fields(templates[0], t, BANK) for t in templates)
    white = np.ones(LMAX + 1)
    noise_bias = noise[0] * np.mean(masks[0] ** 2) * white
    autos, crosses = [], []
    for _ in range(n_skies):
        seed, fields = np.random.randint(2**31), []
        for template, b, level in zip(templates, beams, noise, strict=True):
            state = np.random.get_state()
            np.random.seed(seed)  # the same sky for both maps
            sky = hp.synfast(cl * b**2, nside)
            np.random.set_state(state)
            sky += np.sqrt(level / hp.nside2pixarea(nside)) * np.random.normal(size=len(sky))
            fields.append(template.with_maps(sky))
        pcl = [ndl.compute_coupled_cell(fields[0], field) for field in fields]
        autos.append(auto.decouple_cell(pcl[0], cl_noise=noise_bias))
        crosses.append(cross.decouple_cell(pcl[1]))
    s11, s22 = (cl * b**2 + level for b, level in zip(beams, noise, strict=True))
    labels = [f"{title}, f_sky {np.mean(masks[0] * mask):.2f}" for mask in masks]
    report(f"TT auto, {labels[0]}", auto, autos, cl, [s11])
    report(f"TT cross, {labels[1]}", cross, crosses, cl, [s11, cl * beams[0] * beams[1], s22])


def polarisation(title, mask, n_skies):
    """Noise-free skies with lensing B modes: the hardest case for the leak from E."""
    cl, b = planck_spectra(LMAX), beam(1.5)
    tt, ee, bb, te = cl
    t, p = (ndl.NeedletField(mask, None, spin=spin, beam=b, lmax=LMAX) for spin in (0, 2))
    pure = ndl.NeedletField(mask, None, spin=2, beam=b, lmax=LMAX, purify_b=True)
    pairs = [(0, 1), (1, 1), (2, 2)]
    workspaces = [
        ndl.NeedletWorkspace.from_fields(*([t, p, pure][k] for k in ij), BANK) for ij in pairs
    ]
    estimates = [[], [], []]
    for _ in range(n_skies):
        sky = hp.synfast(cl * b**2, t.nside, new=True)
        fields = [t.with_maps(sky[0]), p.with_maps(sky[1:]), pure.with_maps(sky[1:])]
        for (i, j), workspace, found in zip(pairs, workspaces, estimates, strict=True):
            found.append(workspace.decouple_cell(ndl.compute_coupled_cell(fields[i], fields[j])))
    cross, auto = np.array([te, 0 * te]), np.array([ee, 0 * ee, 0 * ee, bb])
    label = f"{title}, f_sky {np.mean(mask**2):.2f}"
    report(
        f"TE, {label}", workspaces[0], estimates[0], cross, [tt * b**2, cross * b**2, auto * b**2]
    )
    for name, k, spectrum in (("EE", 1, 0), ("BB", 1, 3), ("pure BB", 2, 3)):
        report(f"{name}, {label}", workspaces[k], estimates[k], auto, [auto * b**2], spectrum)


def main(args):
    n_skies = args.skies or 3000
    np.random.seed(64)
    print(f"Analytic sigma / scatter (and bias / Monte Carlo error) of {n_skies} skies\n")
    ells = " | ".join(f"{ell:.0f}" for ell in BANK.get_effective_ells()[SHOWN])
    print(f"| Effective ℓ | {ells} | χ² p < 0.05 |\n|---" + "|---" * (SHOWN.sum() + 1) + "|")
    temperature("cut", [apodised_cut(NSIDE, 10, 10), apodised_cut(NSIDE, 12, 6)], n_skies)
    temperature("cut", [apodised_cut(NSIDE, 34, 10), apodised_cut(NSIDE, 36, 6)], n_skies)
    temperature("cap", [apodised_patch(NSIDE, 0.405, 10), apodised_patch(NSIDE, 0.39, 6)], n_skies)
    polarisation("cut", apodised_cut(NSIDE, 8, 15), n_skies)
    # The same multipoles on finer pixels, where no scale reaches above 2 NSIDE.
    finer = [apodised_cut(2 * NSIDE, 10, 10), apodised_cut(2 * NSIDE, 12, 6)]
    temperature(f"NSIDE {2 * NSIDE}", finer, n_skies)
    np.random.seed(128)
    polarisation(f"NSIDE {2 * NSIDE}", apodised_cut(2 * NSIDE, 8, 15), n_skies)
