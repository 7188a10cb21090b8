"""From six bands of a survey like the Simons Observatory's small telescopes, to r."""

import functools
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import healpy as hp
import numpy as np

import needlet_plugin as ndl

NSIDE, TOP = 64, 191
GHZ, FWHM = [27, 39, 93, 145, 225, 280], [91, 63, 30, 17, 11, 9]
DEPTH, KNEE, SLOPE = (
    [35, 21, 2.6, 3.3, 6.3, 16],
    [15, 15, 25, 25, 35, 40],
    [-2.4, -2.4, -2.5, -3, -3, -3],
)
BEAMS = [hp.gauss_beam(np.radians(fwhm / 60), TOP) for fwhm in FWHM]


@functools.cache
def survey():
    """The mask, the noise's rms over its best, and each band's foregrounds through its beam."""
    folder = Path(os.environ["NEEDLET_TEST_DATA"]) / "foregrounds"
    mask, hits = (
        hp.ud_grade(hp.read_map(folder / name), NSIDE)
        for name in ("mask_apodized_r7.fits", "nhits_SAT_r7.FITS")
    )
    foregrounds = []
    for ghz, beam in zip(GHZ, BEAMS, strict=True):
        q, u = hp.read_map(folder / f"map_d1s1_equ_{ghz:03d}ghz_r7_uKcmb_qu.fits", (0, 1))
        alms = hp.map2alm([0 * q, q, u], TOP, iter=1)
        foregrounds.append(hp.alm2map([hp.almxfl(alm, beam) for alm in alms], NSIDE)[1:])
    return mask * (hits > 0), np.maximum(hits / hits.max(), 1e-3) ** -0.5, np.array(foregrounds)


def observed(seed, r, brightness=1.0):
    """For each band, two splits of Q and U."""
    np.random.seed(seed)
    (_, rms, foregrounds), cl, ell = (
        survey(),
        ndl.planck_spectra(r),
        np.maximum(np.arange(TOP + 1), 2),
    )
    cmb = hp.synalm([cl[name][: TOP + 1] for name in ("TT", "EE", "BB", "TE")], new=True)
    bands = []
    for k, beam in enumerate(BEAMS):
        sky = (
            hp.alm2map([hp.almxfl(alm, beam) for alm in cmb], NSIDE)[1:]
            + brightness * foregrounds[k]
        )
        level = 4 * np.radians(DEPTH[k] / 60) ** 2  # twice for Q and U, and twice for a split
        red = level * (ell / KNEE[k]) ** SLOPE[k]
        white = np.random.normal(0, (level / hp.nside2pixarea(NSIDE)) ** 0.5, (2, *sky.shape))
        noise = [hp.alm2map_spin([hp.synalm(red), hp.synalm(red)], NSIDE, 2, TOP) for _ in range(2)]
        bands.append(sky + rms * (white + noise))
    return bands


def one_sky(seed, r, brightness):
    warnings.simplefilter("ignore", ndl.NeedletWarning)
    mask, _, foregrounds = survey()
    options = {"lmax": 2 * NSIDE, "purify_b": True}
    fields = [
        ndl.NeedletField.from_splits(mask, splits, beam=beam, **options)
        for splits, beam in zip(observed(seed, r, brightness), BEAMS, strict=True)
    ]
    ilc, cl = ndl.NeedletILC.from_fields(fields, GHZ), ndl.planck_spectra()
    cleaned, residual = ilc.clean(fields), ilc.residual_spectrum(fields)["BB"]
    templates = {"r": ndl.planck_spectra(1)["BB"] - cl["BB"], "foregrounds": residual}
    fit = ndl.fit_spectrum(cleaned, cl, mode="B", templates=templates, lmin=30, lmax=128)
    left = ilc.apply(list(brightness * foregrounds)).get_maps()
    left = ndl.NeedletField(
        cleaned.get_mask(), left / np.maximum(mask, 1e-30) * mask.max(), **options
    )
    true = hp.alm2cl(left.get_alms()[1])[30:80].sum() / np.mean(cleaned.get_mask() ** 2)
    warned = any(note.startswith("Warning") for note in fit.notes)
    return fit.values[0], fit.errors[0], fit.upper_limit("r"), residual[30:80].sum() / true, warned


def main(args):
    os.environ["OMP_NUM_THREADS"] = "1"  # one sky on each core
    print(
        "| r | Foregrounds | Skies | Mean r | Scatter | Error | Limit covers | Residual | Warned |"
    )
    print("|---" * 9 + "|")
    with ProcessPoolExecutor(args.workers, multiprocessing.get_context("spawn")) as pool:
        for k, (r, brightness) in enumerate([(0, 1), (0.01, 1), (0, 2)]):
            first, count = args.first_seed + 1000 * k, args.skies or 200
            job = functools.partial(one_sky, r=r, brightness=brightness)
            value, error, limit, share, warned = np.transpose(
                list(pool.map(job, range(first, first + count)))
            )
            print(
                f"| {r} | x{brightness} | {count} | {value.mean():.4f} | "
                f"{value.std():.4f} | {error.mean():.4f} | "
                f"{np.mean(limit >= r):.0%} | {np.median(share):.2f} | {warned.mean():.0%} |",
                flush=True,
            )
