"""The six bands of the study of B modes, cleaned here and by broom."""

import tempfile
import time
import warnings
from pathlib import Path

import healpy as hp
import numpy as np

import needlet_plugin as ndl
from validation.b_modes import BEAMS, DEPTH, FWHM, GHZ, NSIDE, TOP, observed, survey
from validation.wmap import cleaned_by_broom


def left_power(maps, seed, mask):
    """The mean pure BB from l = 30 to 110 of a cleaned map less the true CMB, in 1e-7 µK²."""
    np.random.seed(seed)
    cl = ndl.planck_spectra()
    cmb = hp.synalm([cl[name][: TOP + 1] for name in ("TT", "EE", "BB", "TE")], new=True)
    truth = hp.alm2map([hp.almxfl(alm, BEAMS[-1][:129]) for alm in cmb], NSIDE)[1:]
    field = ndl.NeedletField(mask, maps - truth, lmax=128, purify_b=True)
    power = ndl.compute_coupled_cell(field, field)[3, 30:111] / np.mean(mask**2)
    return 1e7 * np.average(power, weights=np.arange(30, 111))


def main(args):
    warnings.simplefilter("ignore", ndl.NeedletWarning)
    mask, rows, peaks = survey()[0], [], [0, 40, 80, 128]
    with tempfile.TemporaryDirectory() as folder:
        paths = {
            name: str(Path(folder) / f"{name}.fits") for name in ("observations", "covariance")
        }
        for path, values in zip(paths.values(), (1.0 * (mask > 0), mask), strict=True):
            hp.write_map(path, values, dtype=float)
        options = {
            "field_in": "QU",
            "field_out": "QU",
            "fwhm_out": float(FWHM[-1]),
            "bring_to_common_resolution": True,
        }
        options |= {f"mask_{name}": path for name, path in paths.items()}
        bands = {"fwhm": FWHM, "depth_I": DEPTH, "depth_P": [2**0.5 * d for d in DEPTH]}
        for seed in range(args.first_seed, args.first_seed + (args.skies or 5)):
            maps, times = np.mean(observed(seed, 0), axis=1), [time.perf_counter()]
            fields = [
                ndl.NeedletField(mask, one, beam=b, lmax=128)
                for one, b in zip(maps, BEAMS, strict=True)
            ]
            ilc = ndl.NeedletILC.from_fields(fields, GHZ, bank=ndl.NeedletBank.cosine(peaks))
            ours = ilc.apply(fields).get_maps() / np.maximum(mask / mask.max(), 1e-30)
            times.append(time.perf_counter())
            theirs = cleaned_by_broom(maps, GHZ, peaks, bands, options)
            times.append(time.perf_counter())
            rows.append(
                [[left_power(one, seed, ilc.get_mask()) for one in (ours, theirs)], np.diff(times)]
            )
    print("| ILC | Foregrounds and noise, in 1e-7 µK² | Seconds |\n|---|---|---|")
    for name, power, seconds in zip(
        ("`NeedletILC`", "broom"), np.mean(rows, axis=0)[0], np.min(rows, axis=0)[1], strict=True
    ):
        print(f"| {name} | {power:.1f} | {seconds:.3f} |")
