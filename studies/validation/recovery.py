"""Whether what is put into a sky comes back, with the error that is quoted for it."""

import healpy as hp
import numpy as np
from skies import frequency_maps, galactic_cut, planck_spectra, scan_variance, vectors

import needlet_plugin as ndl

NSIDE, LMAX, FWHM = 64, 128, np.radians(2)
CL, BEAM = planck_spectra(3 * NSIDE - 1)[0], hp.gauss_beam(FWHM, 3 * NSIDE - 1)
MASK = galactic_cut(NSIDE, 15, 100, 1.2)
SHAPES = ["local", "equilateral", "orthogonal"]


def sky(variance=0.0):
    values = hp.synfast(CL * BEAM**2, NSIDE)
    return values + np.sqrt(variance) * np.random.normal(size=len(values))


def template(mask=MASK, lmax=LMAX):
    return ndl.NeedletField(mask, None, spin=0, beam=BEAM, lmax=lmax)


def amplitude(n_skies):
    field = template()
    fits = [ndl.fit_spectrum(field.with_maps(sky()), CL) for _ in range(n_skies)]
    scatter = np.std([fit.amplitude for fit in fits], ddof=1)
    bound = np.sqrt(2 / (MASK.mean() * ((LMAX + 1) ** 2 - 4)))
    print(f"Amplitude: scatter / bound {scatter / bound:.3f}, ", end="")
    print(f"error / scatter {fits[0].amplitude_error / scatter:.3f}")


def sources(n_skies):
    field, variance = template(lmax=None), scan_variance(NSIDE, 10)
    peaks, width = np.geomspace(60, 6000, 40), FWHM / np.sqrt(8 * np.log(2))
    for cl in (CL, None):
        shares, ratios = [], []
        for _ in range(max(2, n_skies // (10 if cl is CL else 40))):
            places = np.random.normal(size=(400, 3))
            places /= np.linalg.norm(places, axis=1, keepdims=True)
            places = places[MASK[hp.vec2pix(NSIDE, *places.T)] > 0][: len(peaks)]
            values = sky(variance) + peaks @ np.exp((places @ vectors(NSIDE) - 1) / width**2)
            found = ndl.find_sources(field.with_maps(values), cl, noise_variance=variance)
            near = hp.ang2vec(found.lon_deg, found.lat_deg, lonlat=True) @ places.T
            near = near > np.cos(FWHM / 2)
            shares.append(1 - near.any(axis=1).mean())
            bright = (near.sum(axis=1) == 1) & (found.snr > 10)
            ratios += list(found.amplitude[bright] / peaks[near.argmax(axis=1)[bright]])
        print(
            f"Sources, {'given' if cl is CL else 'own'} spectrum, {len(shares)} skies: "
            f"{np.mean(shares):.1%} ± {np.std(shares) / len(shares) ** 0.5:.1%} false at a rate "
            f"of 5%; amplitude / truth {np.mean(ratios):.3f} above 10 sigma"
        )


def fnl_errors(n_skies):
    field = template()
    whole = template(np.ones(len(MASK)))
    print("| Noise | Shape | Mean / its error | Error / scatter | Scatter √f_sky / σ |")
    print("|---" * 5 + "|")
    for name, variance in (("none", None), ("uneven", scan_variance(NSIDE, 20))):
        estimator = ndl.NeedletBispectrum.from_field(field, CL, noise_variance=variance)
        ideal = ndl.NeedletBispectrum.from_field(whole, CL)
        fits = []
        for _ in range(n_skies):
            seen = field.with_maps(sky(0.0 if variance is None else variance))
            fits.append([estimator.fit(seen, shape) for shape in SHAPES])
        for shape, found in zip(SHAPES, zip(*fits, strict=True), strict=True):
            values, best = [fit.value for fit in found], ideal.fit(whole.with_maps(sky()), shape)
            scatter = np.std(values, ddof=1)
            loss = f"{scatter * MASK.mean() ** 0.5 / best.error:.2f}" * (variance is None)
            print(
                f"| {name} | {shape} | {np.mean(values) / scatter * n_skies**0.5:+.1f} "
                f"| {found[0].error / scatter:.3f} | {loss} |"
            )


def fnl_injected(n_skies):
    """The same Gaussian sky with f and with -f, so that its own scatter cancels."""
    fields = {"whole sky": template(np.ones(len(MASK))), "masked": template()}
    estimators = {k: ndl.NeedletBispectrum.from_field(f, CL) for k, f in fields.items()}
    ratios = {(k, shape): [] for k in fields for shape in ("local", "quadratic")}
    for seed in range(max(2, n_skies // 16)):
        local = ndl.simulate_sky(NSIDE, beam=BEAM, fnl=[100, -100], seed=seed)
        fine = hp.synfast(CL, 2 * NSIDE)
        linear, square = (hp.almxfl(hp.map2alm(m, 191, iter=0), BEAM) for m in (fine, fine**2))
        squared = [hp.alm2map(linear + f * square, NSIDE) for f in (1e-5, -1e-5)]
        for (name, shape), found in ratios.items():
            maps, size = (local, 100) if shape == "local" else (squared, 1e-5)
            up, down = (estimators[name].fit(fields[name].with_maps(m), shape) for m in maps)
            found.append((up.value - down.value) / (2 * size))
    for (name, shape), found in ratios.items():
        error = np.std(found) / len(found) ** 0.5
        print(f"Injected {shape}, {name}: {np.mean(found):.3f} ± {error:.3f} of the truth")


def fnl_bounds(n_skies):
    """The errors on a whole sky without noise, to set beside the Fisher bounds."""
    for lmax in (256, 1024) if n_skies >= 100 else (64,):
        field = ndl.NeedletField(None, ndl.simulate_sky(lmax // 2), lmax=lmax)
        estimator = ndl.NeedletBispectrum.from_field(field, ndl.planck_spectra())
        fits = [estimator.fit(field, shape) for shape in SHAPES]
        errors = ", ".join(f"{fit.error:.3g}" for fit in fits)
        print(f"To l = {lmax}: errors {errors}; lensing adds {fits[0].lensing_bias:.2f} to local")


def ilc_loss(n_skies):
    """The cleaned map's power over the true sky's, without the power of what else is left."""
    frequencies, rows = [30, 44, 70, 100, 143, 217, 353], {"T": np.s_[:1], "EB": np.s_[1:]}
    beam, losses = hp.gauss_beam(np.radians(2), 95), {mode: [] for mode in "TEB"}
    for seed in range(max(2, n_skies // 100)):
        cmb, foregrounds, noise = frequency_maps(32, frequencies, [2] * 7, 0.05, seed, True)
        true = np.array([hp.almxfl(alm, beam) for alm in cmb])
        maps = hp.alm2map(true, 32) + foregrounds + noise
        for modes, part in rows.items():
            fields = [ndl.NeedletField(None, m[part], beam=beam, lmax=64) for m in maps]
            ilc = ndl.NeedletILC.from_fields(fields, frequencies)
            for mode, a, b in zip(modes, ilc.apply(fields).get_alms(), true[part], strict=True):
                # The bias lowers the cross-spectrum with the truth by half the loss of power.
                ratio = hp.alm2cl(a, b)[2:] / hp.alm2cl(b)[2:]
                losses[mode].append(2 - 2 * np.average(ratio, weights=2 * np.arange(2, 65) + 1))
    for mode, found in losses.items():
        error = np.std(found) / len(found) ** 0.5
        print(f"ILC, {mode}: loss {np.mean(found):.1%} ± {error:.1%}", end="")
        print(f" at a tolerance of {ilc.summary.tolerance:.0%}")


JOBS = {job.__name__: job for job in (amplitude, sources, fnl_errors, fnl_injected, ilc_loss)}
JOBS["fnl_bounds"] = fnl_bounds


def main(args):
    for name in args.jobs or JOBS:
        np.random.seed(64)
        JOBS[name](args.skies or 1000)
        print(flush=True)
