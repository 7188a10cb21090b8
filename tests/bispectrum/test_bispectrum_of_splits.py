"""Bispectra of splits, whose noise no spectrum and variance map describe."""

import json
from pathlib import Path

import numpy as np
import pytest
import stored_splits
from helpers import sky, tt
from skies import galactic_cut, vectors
from validation.scans import ScanNoise

import needlet_plugin as ndl
from needlet_plugin._bispectrum.splits import equally_weighted
from needlet_plugin._core.field import observation_of

FOLDER = Path(__file__).parents[1] / "data" / "coloured"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::needlet_plugin.NeedletWarning")
def test_errors_and_false_alarms_hold_under_uneven_stripes_and_wrong_weights():
    np.random.seed(1)
    scan = ScanNoise(16, 5 * tt(16)[16], np.random.default_rng(3))
    mask, fits, overall = galactic_cut(16, 12), [], []
    for first in range(0, 200, 50):  # each estimator has its own error of the learnt noise
        signals = (sky(16, seed) for seed in range(first, first + 50))
        skies = [[signal + scan.draw(1)[0] for _ in range(2)] for signal in signals]
        field = ndl.NeedletField.from_splits(mask, skies[0], weights=[2, 1])
        bispectrum = ndl.NeedletBispectrum.from_field(field, tt(16))
        for one in map(field.with_maps, skies):
            fits.append(bispectrum.fit(one))
            overall.append(bispectrum.measure(one))
    assert np.std([fit.value / fit.error for fit in fits]) == pytest.approx(1, abs=0.25)
    for results in (fits, overall):
        assert sum(one.valid for one in results) >= 180
        assert sum(one.pvalue < 0.05 for one in results) <= 25  # a rate of 7% fails 1 time in 500


@pytest.mark.filterwarnings("ignore:split . differs")
@pytest.mark.parametrize("count", [2, 3, 5])
def test_the_differences_of_equally_weighted_splits_have_the_noise_of_their_mean(count):
    rng = np.random.default_rng(count)
    rms = np.exp(rng.uniform(-0.7, 0.7, (count, 3)) @ vectors(64))
    splits, weights = rms * rng.normal(size=rms.shape), rng.uniform(1, 3, count)
    field = ndl.NeedletField.from_splits(None, splits, weights=weights)
    parts = equally_weighted(observation_of(field)).differences
    ratio = np.mean([part.maps[0] ** 2 for part in parts], axis=0) / np.sum(rms**2, 0) * count**2
    for side in (vectors(64)[0] > 0, vectors(64)[0] < 0):
        assert ratio[side].mean() == pytest.approx(1, abs=0.04)


def stored_numbers():
    bispectrum = ndl.NeedletBispectrum.from_file(FOLDER / "bispectrum_v3.fits")
    triples = bispectrum.measure(stored_splits.field())
    return {"z": triples.z.tolist(), "f_NL": bispectrum.fit(stored_splits.field()).value}


@pytest.mark.filterwarnings("ignore::needlet_plugin.NeedletWarning")
def test_a_stored_bispectrum_with_coloured_noise_gives_its_numbers():
    expected = json.loads((FOLDER / "numbers.json").read_text())
    for name, values in stored_numbers().items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-3, atol=1e-3)


@pytest.mark.filterwarnings("ignore::needlet_plugin.NeedletWarning")
def test_the_coloured_noise_is_stored(tmp_path):
    field, bank = stored_splits.field(), ndl.NeedletBank.cosine([2, 6, 16])
    bispectrum = ndl.NeedletBispectrum.from_field(field, stored_splits.CL, bank)
    bispectrum.write_to(tmp_path / "bispectrum.fits")
    loaded = ndl.NeedletBispectrum.from_file(tmp_path / "bispectrum.fits")
    assert loaded.fit(field).error == pytest.approx(bispectrum.fit(field).error, rel=1e-4)
    assert loaded.measure(field).pvalue == pytest.approx(bispectrum.measure(field).pvalue, rel=1e-3)


@pytest.mark.slow
def test_heavy_tails_of_the_noise_are_flagged():
    rng, mask = np.random.default_rng(0), galactic_cut(16, 12)
    normal, heavy = (
        ndl.NeedletField.from_splits(mask, sky(16) + 50 * rng.standard_t(dof, (2, len(mask))))
        for dof in (1000, 2.5)
    )
    assert ndl.NeedletBispectrum.from_field(normal, tt(16)).fit(normal).valid
    with pytest.warns(ndl.ValidityWarning):
        fit = ndl.NeedletBispectrum.from_field(heavy, tt(16)).fit(heavy)
    assert "noise_tails" in [caveat.code for caveat in fit.caveats]
