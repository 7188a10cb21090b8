"""Every statistic reads a model and its noise in the same way."""

import healpy as hp
import numpy as np
import pytest
from helpers import estimator, sky, tt
from skies import galactic_cut, scan_variance

import needlet_plugin as ndl

MASK, BEAM = galactic_cut(32, 15, 10, 2.0), hp.gauss_beam(np.radians(2), 95)
ELL = np.arange(96)


def observed(values, beam=BEAM):
    return ndl.NeedletField(MASK, values, beam=beam, lmax=64)


def test_a_table_that_starts_late_gives_one_fit_whatever_came_before(tmp_path):
    rows = np.c_[ELL, tt(32) * ELL * (ELL + 1) / (2 * np.pi)][20:]
    np.savetxt(tmp_path / "cl.txt", rows, header="ell D_TT[uK^2]")
    table, values = ndl.read_spectrum(tmp_path / "cl.txt", kind="dl"), sky(32, beam=BEAM)
    alone = ndl.fit_spectrum(observed(values), table)
    field = observed(values)
    plain, after = (ndl.fit_spectrum(field, cl) for cl in (np.array(table["TT"]), table))
    assert alone.ell_range == (20, 64) and abs(alone.amplitude - 1) < 3 * alone.amplitude_error
    assert after.amplitude == plain.amplitude == alone.amplitude
    found = [ndl.find_sources(field, cl).pvalue for cl in (np.array(table["TT"]), table)]
    assert found == [ndl.find_sources(observed(values), table).pvalue] * 2


@pytest.mark.parametrize("zero", [{"noise": np.zeros(65)}, {"noise_variance": 0}])
def test_a_noise_of_zero_is_no_noise(zero):
    field = observed(sky(32, beam=BEAM))
    fit, plain = ndl.fit_spectrum(field, tt(32), **zero), ndl.fit_spectrum(field, tt(32))
    assert fit.ell_range == (2, 64) and fit.amplitude_error == plain.amplitude_error


@pytest.mark.filterwarnings("ignore:the analytic errors", "ignore:some band powers are biased")
@pytest.mark.parametrize("kind", ["noise", "noise_variance"])
@pytest.mark.slow
def test_a_model_that_is_all_noise_is_tested_like_any_other(kind, nmt):
    variance = np.full(3072, 4.0) if kind == "noise" else scan_variance(16, 2)
    noise = {kind: np.full(48, 4 * hp.nside2pixarea(16)) if kind == "noise" else variance}
    rng, zero, bank = np.random.default_rng(0), np.zeros(48), ndl.NeedletBank(32).merge_coarse(2)
    template = ndl.NeedletField(galactic_cut(16, 15), None, spin=0, lmax=32)
    skies = [template.with_maps(variance**0.5 * rng.normal(size=3072)) for _ in range(200)]

    workspace = ndl.NeedletWorkspace.from_fields(template, template, bank)
    powers = [workspace.decouple_cell(ndl.compute_coupled_cell(f, f))[0] for f in skies]
    cov = ndl.joint_covariance([(template, template)], bank, zero, **noise)
    np.testing.assert_allclose(np.sqrt(np.diag(cov)), np.std(powers, axis=0), rtol=0.2)
    assert ndl.compare_pseudo_cl(skies[0], skies[0], bank, cl=zero, **noise).needlet.pvalue > 0.01

    built = estimator(template, zero, **noise)
    assert np.std([built.goodness_of_fit(f).z for f in skies]) == pytest.approx(1, abs=0.1)
    cubic = ndl.NeedletBispectrum.from_field(
        template, zero, ndl.NeedletBank.cosine([2, 8, 16]), **noise
    )
    fits = [cubic.fit(f, "point_sources") for f in skies]
    assert np.std([fit.value for fit in fits]) == pytest.approx(fits[0].error, rel=0.2)
    assert 0.01 < cubic.measure(skies[0]).pvalue <= 1


def test_nan_never_prints_as_a_p_value():
    from needlet_plugin._support.result import format_p, state_p

    assert "<" not in format_p(np.nan) + state_p(np.nan) + state_p(np.nan, 1e-3)


def test_a_beam_that_is_zero_above_lmax_fits_as_the_whole_beam_does():
    ends = 1.0 * (ELL <= 64)
    whole = ndl.fit_spectrum(observed(sky(32, beam=BEAM)), tt(32))
    fit = ndl.fit_spectrum(observed(sky(32, beam=BEAM * ends), BEAM * ends), tt(32))
    assert fit.amplitude == pytest.approx(whole.amplitude, abs=0.2 * whole.amplitude_error)
    assert fit.amplitude_error == pytest.approx(whole.amplitude_error, rel=0.05) and not fit.notes


@pytest.mark.filterwarnings("ignore:some band powers are biased")
def test_the_noise_of_a_map_that_ends_at_lmax_ends_there_too():
    noise = np.full(65, 300.0)
    field = observed(sky(32, beam=BEAM), BEAM * (ELL <= 64))
    arguments = [(field, field)], ndl.NeedletBank(64).merge_coarse(3), tt(32)
    short, padded = (
        ndl.joint_covariance(*arguments, noise=nl, accuracy=0.1)
        for nl in (noise, np.r_[noise, np.zeros(31)])
    )
    np.testing.assert_array_equal(short, padded)


@pytest.mark.parametrize("given", [65, 96])
@pytest.mark.slow
def test_a_map_that_ends_at_lmax_is_fitted_without_bias(given):
    template, ends = observed(sky(32)), 1.0 * (ELL <= 64)
    amplitudes = [
        [
            ndl.fit_spectrum(template.with_maps(sky(32, seed, beam=b)), tt(32)[:given]).amplitude
            for b in (BEAM, BEAM * ends)
        ]
        for seed in range(12)
    ]
    assert abs(np.diff(amplitudes).mean()) < 0.1 * 0.025


def test_negative_noise_is_refused(field):
    with pytest.raises(ValueError, match="noise is negative"):
        ndl.joint_covariance([(field, field)], ndl.NeedletBank(32), tt(16), noise=-0.1 * tt(16))
