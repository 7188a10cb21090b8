"""Sources of known place and brightness."""

import healpy as hp
import numpy as np
import pytest
from astropy.table import Table
from helpers import sky, tt
from skies import galactic_cut, scan_variance, vectors
from validation.scans import ScanNoise

import needlet_plugin as ndl

BEAM = hp.gauss_beam(np.radians(2), 191)
MASK, VARIANCE = galactic_cut(64, 15), scan_variance(64, 10)


def with_sources(seed, peaks, variance=VARIANCE):
    """A sky with Gaussian sources off the pixel centres, and their directions."""
    values = sky(64, seed, beam=BEAM) + np.sqrt(variance) * np.random.normal(size=49152)
    places = np.random.normal(size=(4 * len(peaks) + 9, 3))
    places /= np.linalg.norm(places, axis=1, keepdims=True)
    places = places[np.abs(places[:, 2]) > 0.35][: len(peaks)]
    width = np.radians(2) / (8 * np.log(2)) ** 0.5
    return values + np.asarray(peaks) @ np.exp((places @ vectors(64) - 1) / width**2), places


def matches(found, places):
    return hp.ang2vec(found.lon_deg, found.lat_deg, lonlat=True) @ places.T > np.cos(np.radians(1))


@pytest.mark.parametrize("cl", [tt(64), None])
def test_amplitudes_and_false_detections(cl):
    template, shares, ratios = ndl.NeedletField(MASK, None, spin=0, beam=BEAM), [], []
    peaks = np.geomspace(60, 6000, 40)
    for seed in range(4 if cl is None else 12):
        values, places = with_sources(seed, peaks)
        found = ndl.find_sources(template.with_maps(values), cl, noise_variance=VARIANCE)
        near = matches(found, places)
        shares.append(1 - near.any(axis=1).mean())
        bright = (near.sum(axis=1) == 1) & (found.snr > 10)
        ratios += list(found.amplitude[bright] / peaks[near.argmax(axis=1)[bright]])
        assert near.any(axis=0)[peaks > 600].mean() > 0.85 and (np.diff(found.snr) <= 0).all()
    assert np.mean(shares) < 0.07 and np.mean(ratios) == pytest.approx(1, abs=0.03)


def test_side_lobes_of_a_very_bright_source_are_no_sources(tmp_path):
    values, places = with_sources(1, [1e5])
    field = ndl.NeedletField(MASK, values, beam=BEAM)
    found = ndl.find_sources(field, tt(64), noise_variance=VARIANCE, frequency_ghz=30)
    assert len(found) == 1 and matches(found, places).all() and found.plot().has_data()
    # 1 µK at 30 GHz is 27.0 Jy/sr, and a Gaussian beam covers 1.133 FWHM**2.
    assert found.flux_jy[0] == pytest.approx(1e5 * 27.02 * 1.133 * np.radians(2) ** 2, rel=0.02)
    for name in ("c.fits", "c.csv"):
        found.write_to(tmp_path / name)
        assert Table.read(tmp_path / name)["snr"][0] == pytest.approx(found.snr[0])
    again = ndl.NeedletField(MASK * found.get_mask(), values, beam=BEAM)
    assert not len(ndl.find_sources(again, tt(64), noise_variance=VARIANCE, fdr=0.001))
    assert 0.99 < found.get_mask().mean() < 1


def test_uneven_noise_that_was_not_given_makes_no_sources():
    variance = scan_variance(64, 30) ** 2 / 900
    fields = (ndl.NeedletField(MASK, with_sources(s, [], variance)[0], beam=BEAM) for s in range(4))
    assert sum(len(ndl.find_sources(field)) for field in fields) <= 1


@pytest.mark.slow
def test_a_patch_on_which_many_skies_have_no_peak_is_searched():
    from validation.setups import Setup

    setup = Setup(240007)
    found = ndl.find_sources(setup.sky(), setup.cl, **setup.noise_options)
    assert found.valid and 0 < found.pvalue <= 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::needlet_plugin.NeedletWarning")
@pytest.mark.parametrize("slope", [0, 0.9])
def test_splits_keep_false_detections_rare_under_uneven_stripes(slope):
    """With a slope, the splits are deep on opposite sides, and their hit maps are the weights."""
    depths = np.exp(np.outer([slope, -slope], vectors(32)[0]))
    np.random.seed(4)
    scan = ScanNoise(32, 8 * tt(32)[32], np.random.default_rng(5))
    signals = (sky(32, seed) for seed in range(100))
    skies = [[signal + scan.draw(1, rms)[0] for rms in depths] for signal in signals]
    field = ndl.NeedletField.from_splits(galactic_cut(32, 12), skies[0], weights=depths**-2)
    noise = ndl.NeedletNoise.from_splits(field)
    found = [ndl.find_sources(field.with_maps(one), tt(32), noise=noise) for one in skies]
    assert sum(one.valid for one in found) >= 90
    assert sum(one.pvalue < 0.05 for one in found) <= 11  # true p-values fail 1 time in 230


def test_a_bright_source_does_not_disturb_the_noise_that_unequal_splits_show():
    values, places = with_sources(2, np.full(20, 2e4), variance=0)
    splits = [values + rms * np.random.normal(size=len(values)) for rms in (50, 100)]
    field = ndl.NeedletField.from_splits(MASK, splits, beam=BEAM, weights=[4, 1])
    learnt, stated = (ndl.find_sources(field, tt(64), noise_variance=v) for v in (None, 2000))
    first, second = (one.error[matches(one, places).argmax(axis=0)] for one in (learnt, stated))
    assert np.median(np.abs(np.log(first / second))) < 0.1
