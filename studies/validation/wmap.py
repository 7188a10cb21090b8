"""WMAP's five bands: their cleaning beside broom's, and the K band's sources beside mtneedlet's."""

import functools
import json
import os
import tempfile
import time
import types
from pathlib import Path

import healpy as hp
import numpy as np
from scipy import stats
from skies import galactic_cut, vectors

import needlet_plugin as ndl

BANDS = {"K": 22.8, "Ka": 33.0, "Q": 40.7, "V": 60.8, "W": 93.5}
BEAM = hp.gauss_beam(np.radians(1), 383)
PEAKS = [0, 40, 80, 150, 256]


def band_path(data, band):
    return data / f"maps/wmap_band_smth_imap_r7_9yr_{band}_v5.fits"


def band_fields(data):
    return [
        ndl.NeedletField.from_fits(band_path(data, b), beam=BEAM, pixwin=True, lmax=256)
        for b in BANDS
    ]


def cleaned(fields):
    ilc = ndl.NeedletILC.from_fields(
        fields, list(BANDS.values()), bank=ndl.NeedletBank.cosine(PEAKS)
    )
    return ilc.apply(fields).get_maps()[0]


def residuals(data, values):
    """The rms difference from Planck's cleaned map up to l = 256, without monopole or dipole:
    in its mask at |b| > 20 degrees, and in all of its mask."""
    planck, mask = (
        hp.read_map(data / f"maps/ELC_{name}.fits") for name in ("100GHz", "1percent_mask")
    )
    difference = hp.alm2map(hp.map2alm(values - 1e3 * planck, 256), 128)
    found = []
    for kept in (mask * galactic_cut(128, 20) > 0, mask > 0):
        basis = np.c_[np.ones(kept.sum()), vectors(128).T[kept]]
        found.append((difference[kept] - basis @ np.linalg.lstsq(basis, difference[kept])[0]).std())
    return found


def k_band(data):
    values = 1e3 * hp.read_map(band_path(data, "K"))
    return ndl.NeedletField(galactic_cut(128, 30), values, beam=BEAM, pixwin=True)


def against_catalogue(data, lon, lat):
    """How many detections lie within 0.5 degrees of a catalogue source; and of its sources above
    1 Jy at |b| > 30 degrees, how many are found, and how many there are."""
    lines = (data / "catalogues/wmap_ptsrc_catalog_9yr_v5p1.txt").read_text().splitlines()
    rows = [
        [line[17:23], line[24:30], line[31:37]] for line in lines if line.strip() and line[0] != "#"
    ]
    known_lon, known_lat, flux = np.array(rows, float).T
    near = hp.ang2vec(lon, lat, lonlat=True) @ hp.ang2vec(
        known_lon, known_lat, lonlat=True
    ).T > np.cos(np.radians(0.5))
    bright = (flux > 1) & (np.abs(known_lat) > 30)
    return near.any(axis=1).sum(), near.any(axis=0)[bright].sum(), bright.sum()


def cleaned_by_broom(maps, frequencies, peaks, bands=None, options=None):
    """broom's needlet ILC with cosine windows, and its own tolerance of 0.01."""
    import broom

    n = len(maps)
    instrument = {"frequency": frequencies, "fwhm": [60.0] * n, "beams": "gaussian"}
    instrument |= {"depth_I": [1.0] * n, "depth_P": [1.0] * n} | (bands or {})
    needlets = [{"needlet_windows": "cosine"}, {"ell_peaks": peaks}]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "wmap.yaml").write_text(json.dumps({"WMAP": instrument}))
        config = broom.Configs(
            config={
                "experiments_file": str(path),
                "experiment": "WMAP",
                "path_outputs": folder,
                "nside": int(hp.get_nside(maps[0])),
                "lmax": peaks[-1],
                "lmin": 2,
                "data_type": "maps",
                "field_in": "T",
                "field_out": "T",
                "fwhm_out": 60.0,
                "bring_to_common_resolution": False,
                "save_compsep_products": False,
                "return_compsep_products": True,
                "compsep": [
                    {
                        "method": "ilc",
                        "domain": "needlet",
                        "needlet_config": needlets,
                        "ilc_bias": 0.01,
                        "adapt_nside": True,
                    }
                ],
            }
            | (options or {})
        )
        return np.squeeze(
            broom.component_separation(config, types.SimpleNamespace(total=np.array(maps))).total
        )


def sources_by_mtneedlet(values, mask, j):
    """mtneedlet's Mexican needlet, p-values and false-discovery rule, with healpy's maxima."""
    import mtneedlet

    nside = hp.get_nside(values)
    window = mtneedlet.mexicanneedlet(1.2, j, 3 * nside - 1)
    beta = mtneedlet.filtermap_fromalm(hp.map2alm(values), window, nside)
    beta /= stats.median_abs_deviation(beta[mask > 0], scale="normal")  # the sources must not count
    maxima = hp.hotspots(beta)[2]
    maxima = maxima[mask[maxima] > 0]
    cl = hp.anafast(np.clip(beta, -4, 4) * mask, iter=0)
    density = mtneedlet.f_fromcl(cl * 4 * np.pi / (cl @ (2 * np.arange(len(cl)) + 1)))
    # It integrates for each height, which for all peaks would take minutes.
    heights = np.arange(2, 8, 0.25)
    pvalues = np.exp(
        np.interp(
            beta[maxima], heights, np.log(np.ravel(mtneedlet.pvalues(heights, density))), left=0
        )
    )
    found = maxima[stats.false_discovery_control(np.clip(pvalues, 0, 1)) <= 0.05]
    return hp.pix2ang(nside, found, lonlat=True)


def timed(job):
    """A job's result, and its best time of three."""
    times = []
    for _ in range(3):
        start, result = time.perf_counter(), job()
        times.append(time.perf_counter() - start)
    return result, min(times)


def main(args):
    data = Path(os.environ["NEEDLET_TEST_DATA"])
    maps = [field.get_maps()[0] for field in band_fields(data)]
    print("| ILC | rms at \\|b\\| > 20°, µK | rms in the whole mask | Seconds |\n|---|---|---|---|")
    jobs = {
        "here": lambda: cleaned(
            [ndl.NeedletField(None, m, beam=BEAM, pixwin=True, lmax=256) for m in maps]
        ),
        "broom": lambda: cleaned_by_broom(maps, list(BANDS.values()), PEAKS),
    }
    for name, job in jobs.items():
        values, seconds = timed(job)
        print(
            f"| {name} | {' | '.join(f'{r:.2f}' for r in residuals(data, values))} | "
            f"{seconds:.2g} |"
        )

    def ours():
        found = ndl.find_sources(ndl.NeedletField(mask, maps[0], beam=BEAM, pixwin=True))
        return found.lon_deg, found.lat_deg

    mask = galactic_cut(128, 30)
    jobs = {"here": ours} | {
        f"mtneedlet, j = {j}": functools.partial(sources_by_mtneedlet, maps[0], mask, j)
        for j in (30, 32)
    }
    print(
        "\n| Sources | Detections | In the catalogue | Found above 1 Jy | Seconds "
        "|\n|---|---|---|---|---|"
    )
    for name, job in jobs.items():
        (lon, lat), seconds = timed(job)
        known, bright, total = against_catalogue(data, lon, lat)
        print(
            f"| {name} | {len(lon)} | {known} ({known / len(lon):.1%}) | {bright} of {total} "
            f"| {seconds:.2g} |"
        )
