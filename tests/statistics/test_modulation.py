"""Dipole modulation, against its bound, injected skies and Planck's map."""

import contextlib

import healpy as hp
import numpy as np
import pytest
from helpers import iqu, sky, tt
from skies import galactic_cut, planck_spectra, scan_variance, vectors
from validation.scans import ScanNoise

import needlet_plugin as ndl
from needlet_plugin._core.field import observation_of
from needlet_plugin._model.filled import FilledView

pytestmark = pytest.mark.slow


def vector_of(fit):
    return fit.amplitude * hp.ang2vec(fit.lon_deg, fit.lat_deg, lonlat=True)


@pytest.mark.parametrize(("nside", "cut"), [(16, 0), (16, 12), (128, 12)])
def test_the_error_is_its_bound_and_its_scatter_and_there_is_no_bias(nside, cut):
    mask, injected = galactic_cut(nside, cut - 1e-3), np.array([0.1, -0.05, 0.08])
    field = ndl.NeedletField(mask, None, spin=0)
    count, plain, shifts = 300 if nside == 16 else 120, [], []
    for seed in range(count):
        values = sky(nside, seed)
        fits = [
            ndl.fit_modulation(field.with_maps(values * factor), tt(nside), 2, 30)
            for factor in (1, 1 + injected @ vectors(nside))[: 1 + (seed < 30)]
        ]
        plain.append([*vector_of(fits[0]), fits[0].pvalue])
        shifts += [vector_of(one) - vector_of(fits[0]) for one in fits[1:]]
    fit, plain = fits[0], np.array(plain)
    assert fit.error == pytest.approx((1.5 / mask.mean() / (31**2 - 4)) ** 0.5, 0.1)
    assert (plain[:, :3] ** 2).mean() ** 0.5 == pytest.approx(fit.error, 0.1)
    assert np.mean(shifts, axis=0) == pytest.approx(injected, abs=0.012)
    assert 0.015 < np.mean(plain[:, 3] < 0.05) < 0.095
    assert fit.chance_amplitude == pytest.approx(1.6 * fit.error, 0.05)


def test_a_scan_of_e_modes_in_uneven_noise_keeps_its_level():
    cl = dict(zip(["TT", "EE", "BB", "TE"], planck_spectra(47), strict=True))
    field, variance = ndl.NeedletField(galactic_cut(16, 8), None, spin=2), scan_variance(16, 0.1)
    fits = []
    for seed in range(300):
        maps = iqu(16, seed)[1:] + np.random.normal(size=(2, 3072)) * variance**0.5
        fits.append(
            ndl.fit_modulation(
                field.with_maps(maps), cl, 2, [12, 20, 32], noise_variance=variance, mode="E"
            )
        )
    alone = np.mean([fit.pvalues.min() < 0.05 for fit in fits])
    assert 0.02 < np.mean([fit.pvalue < 0.05 for fit in fits]) < min(0.09, alone)
    assert fits[0].plot().has_data() and "allowing for the scan" in " ".join(str(fits[0]).split())


def test_plancks_hemispherical_asymmetry(data):
    beam = hp.gauss_beam(np.radians(1), 383)
    paths = (data / f"maps/ELC_{name}.fits" for name in ("100GHz", "1percent_mask"))
    field = ndl.NeedletField.from_fits(*paths, unit="mK", beam=beam, pixwin=True)
    fit = ndl.fit_modulation(field, ndl.planck_spectra())
    assert fit.amplitude == pytest.approx(0.060, abs=0.01) and fit.error == pytest.approx(
        0.019, 0.1
    )
    assert np.degrees(hp.rotator.angdist([fit.lon_deg, fit.lat_deg], [227, -26], lonlat=True)) < 15


@pytest.mark.parametrize("ratio", [0.01, 10])
def test_striped_noise_is_flagged_only_where_no_splits_cancel_it(ratio):
    np.random.seed(8)
    scan = ScanNoise(32, ratio * tt(32)[32], np.random.default_rng(3))
    mask, signal = galactic_cut(32, 12), sky(32, 0)
    field = ndl.NeedletField.from_splits(mask, [signal + scan.draw(1) for _ in range(2)])
    assert ndl.fit_modulation(field, tt(32), lmax=32).valid
    plain = ndl.NeedletField(mask, signal + scan.draw(1) / 2**0.5)
    with pytest.warns(ndl.ValidityWarning) if ratio > 1 else contextlib.nullcontext():
        fit = ndl.fit_modulation(plain, tt(32), lmax=32, noise=ndl.NeedletNoise.from_splits(field))
    assert any(caveat.code == "noise_model" for caveat in fit.caveats) == (ratio > 1)


@pytest.mark.filterwarnings("ignore:split . differs")
def test_errors_from_splits_hold_where_all_the_noise_is_uneven_and_striped():
    np.random.seed(9)
    scan = ScanNoise(16, 10 * tt(16)[16], np.random.default_rng(3))
    depths = np.exp(np.outer([1.5, 0.8], vectors(16)[0]))
    signals = (sky(16, seed) for seed in range(200))
    skies = [[signal + scan.draw(1, rms)[0] for rms in depths] for signal in signals]
    field = ndl.NeedletField.from_splits(galactic_cut(16, 12), skies[0])
    noise = ndl.NeedletNoise.from_splits(field)
    fits = [ndl.fit_modulation(field.with_maps(one), tt(16), noise=noise) for one in skies]
    scatter = np.mean([fit.amplitude**2 / 3 for fit in fits]) ** 0.5
    assert 0.9 < np.mean([fit.error for fit in fits]) / scatter < 1.4  # it errs on the safe side
    assert scatter < 0.5  # with every place weighted alike it is 1.2
    assert sum(fit.pvalue < 0.05 for fit in fits) <= 19  # true p-values fail 1 time in 400


def fine_field(car):
    if not car:
        mask = galactic_cut(256, 15, 300, 0.5) * (vectors(256)[0] > -0.3)
        return ndl.NeedletField(mask, sky(256) + 1000 * (mask == 0), lmax=64)
    enmap, curvedsky = (pytest.importorskip(f"pixell.{name}") for name in ("enmap", "curvedsky"))
    image = enmap.zeros(*enmap.band_geometry(np.radians([-60, 20]), res=np.radians(1 / 6)))
    curvedsky.alm2map(hp.map2alm(sky(256), lmax=512), image)
    return ndl.NeedletField(1.0 * (image.posmap()[1] > -2), image, lmax=64)


@pytest.mark.parametrize("car", [False, True])
def test_a_fine_map_is_averaged_into_cells_and_gives_the_same_fit(monkeypatch, car):
    field = fine_field(car)
    quick = ndl.fit_modulation(field, tt(256), lmax=32)
    monkeypatch.setattr(FilledView, "coarse_alms", FilledView.alms)
    exact = ndl.fit_modulation(field, tt(256), lmax=32)
    assert 0 < np.abs(vector_of(quick) - vector_of(exact)).max() < 0.05 * exact.error


@pytest.mark.parametrize("spin", [0, 2])
def test_skies_that_are_filled_together_are_as_each_alone(spin):
    skies = np.random.default_rng(0).normal(size=(4, 1 + spin // 2, 12 * 64**2)).astype("f4")
    field = ndl.NeedletField(galactic_cut(64, 15, 10, 3.0), None, spin=spin, templates=skies[:1])
    view = FilledView(observation_of(field))
    alone = np.array([view.simulated(one.copy(), 64, 1) for one in skies[1:]])
    np.testing.assert_allclose(view.simulated(skies[1:], 64, 1), alone, atol=1e-6)
