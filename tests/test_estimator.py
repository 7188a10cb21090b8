"""The estimator's parts against brute force, and its handling of input."""

import dataclasses
import math
import pickle

import healpy as hp
import numpy as np
import pytest
from helpers import assert_close, estimator, iqu, sky, tt
from numpy.polynomial import hermite_e, legendre
from scipy import stats
from skies import apodised_cut, galactic_cut, planck_spectra, scan_variance, vectors

import needlet_plugin as ndl
from needlet_plugin._inference import walk

PAPER = np.array([[0, 1, 0, 0], [3, 0, 1, 0], [0, 6, 0, 1]])
MASK = galactic_cut(16, 12) * (vectors(16)[0] < 0.97)


@pytest.fixture(scope="module")
def field():
    return ndl.NeedletField(MASK, sky(16))


@pytest.fixture(scope="module")
def built(field):
    return estimator(field, n_draws=500)


def correlation(spectrum, a, b):
    return legendre.legval(np.clip(a.T @ b, -1, 1), spectrum * (2 * np.arange(len(spectrum)) + 1))


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("weights", [None, [[1, 0, 2, 0, 0.5], [0, 1, 0, -1, 0]]])
def test_omega_matches_the_double_sum(masked, weights):
    field = ndl.NeedletField(galactic_cut(8, 6) if masked else None, sky(8))
    built, w = estimator(field, noise=np.full(24, 3.0)), np.array(weights or PAPER)
    for j in built.j:
        points = vectors(8)[:, built.get_scale_mask(j)]
        assert (points.shape[1] < 768) == masked
        rho = correlation(built.bank.windows[j] ** 2 * (tt(8) + 3), points, points)
        sums = [
            math.factorial(q) * ((rho / rho[0, 0]) ** q).sum() for q in range(1, w.shape[1] + 1)
        ]
        assert_close(built.get_omega(j, weights), (w * sums) @ w.T / len(rho), 1e-9)


def test_covariances_across_scales_and_of_dipoles_match_double_sums(built):
    def points(scale):
        phi = np.concatenate([2 * np.pi * np.arange(n) / n for n in scale.grid.nphi])
        return hp.ang2vec(scale.grid.per_point(scale.grid.theta), phi).T

    scales, cov = built._state.scales, built._state.calibration.cov
    for i, k in [(-1, -2), (-2, -2)]:
        a, b = scales[i], scales[k]
        cross = a.window[: b.top + 1] * b.window * tt(16)[: b.top + 1] / (4 * np.pi)
        rho = correlation(cross, points(a), points(b))
        for q in (2, 3, 4):
            expected = math.factorial(q) * a.weights @ rho**q @ b.weights
            assert cov.hermite[q - 1, i, k] == pytest.approx(expected, rel=3e-3)
        left, right = ((points(s).T - points(s) @ s.weights) * s.weights[:, None] for s in (a, b))
        assert_close(cov.dipole[i, :, k], 2 * left.T @ rho**2 @ right, 3e-3)


def test_hermite_is_equation_12(built):
    field = ndl.NeedletField(MASK, sky(16, 3), remove_dipole=True)
    alm, weights = hp.map2alm(field.get_maps()[0]), np.array([[1, 0, 0, 2, 1], [0, 1, 1, 0, 0]])
    for row, j in enumerate(built.j):
        beta = hp.alm2map(hp.almxfl(alm, built.bank.windows[j]), 16)[built.get_scale_mask(j)]
        beta /= np.sqrt(built.bank.power(tt(16))[j])
        paper = [(beta**2 - 1).sum(), (beta**3).sum(), (beta**4 - 3).sum()]
        assert_close(built.hermite(field)[row] * len(beta) ** 0.5, paper, 1e-9)
        other = [hermite_e.hermeval(beta, [0, *w]).sum() for w in weights]
        assert_close(built.hermite(field, weights)[row] * len(beta) ** 0.5, other, 1e-9)


def test_discrepancy_follows_equation_17(built):
    window, total = built.bank.windows[4], 0
    for seed in range(150):
        values = sky(16, seed)
        masked = np.ma.filled(hp.remove_dipole(np.where(MASK > 0, values, hp.UNSEEN)), 0) * MASK
        total += hp.alm2map(hp.almxfl(hp.map2alm(masked - values, iter=1), window), 16) ** 2
    expected, found = total / 150 / built.bank.power(tt(16))[4], built.get_discrepancy(4)
    assert found.mean() == pytest.approx(expected.mean(), rel=0.1)
    assert np.corrcoef(found, expected)[0, 1] > 0.95
    kept = built.get_scale_mask(4)
    np.testing.assert_array_equal(kept, (found < 0.1) & (MASK > 0))
    assert expected[kept].max() < 0.2 and kept.sum() > 0.6 * MASK.sum()


def test_full_sky_ratio_is_the_band_power():
    field = ndl.NeedletField(None, sky(16))
    built = estimator(field)
    assert built.j.tolist() == [2, 3, 4] and built.get_scale_mask(3).all()
    expected = built.bank.power(hp.anafast(sky(16)))[2:5] / built.bank.power(tt(16))[2:5]
    assert_close(built.goodness_of_fit(field).ratio, expected, 1e-4)


def test_scales_left_out_say_why():
    field = ndl.NeedletField(None, sky(32))
    short = estimator(field, tt(32)[:41])
    assert short.j.tolist() == [2, 3, 4] and set(short.left_out) == {0, 1, 5, 6, 7}
    for j, words in ((1, "below l = 2"), (5, "model ends at l = 40"), (6, "above 2 NSIDE")):
        assert words in short.goodness_of_fit(field).left_out[j]
    assert "cut short" in estimator(ndl.NeedletField(None, sky(32), lmax=50)).left_out[5]
    with pytest.raises(ValueError, match="not tested: its window"):
        short.get_omega(6)
    with pytest.raises(ValueError, match="no scale can be tested"):
        estimator(ndl.NeedletField(vectors(16)[2] > 0.98, sky(16)))


def test_one_seed_gives_one_answer_on_any_threads(built, field):
    serial = ndl.NeedletField(MASK, sky(16), nthreads=1)
    again = ndl.goodness_of_fit(serial, tt(16), n_draws=500)
    np.testing.assert_allclose(again.z, built.goodness_of_fit(field).z, atol=1e-9)
    assert again.pvalue == pytest.approx(built.goodness_of_fit(field).pvalue)


def test_monopole_dipole_ordering_and_mask_scale_change_nothing(built, field):
    z = built.gaussianity(field).kurtosis.z
    offset = ndl.NeedletField(7 * MASK, sky(16) + 2.7e6 + 3e3 * vectors(16)[0])
    np.testing.assert_allclose(built.gaussianity(offset).kurtosis.z, z, atol=1e-5)
    nested = ndl.NeedletField(*hp.reorder([MASK, sky(16)], r2n=True), nest=True)
    other = estimator(nested, n_draws=500)
    np.testing.assert_allclose(other.gaussianity(nested).kurtosis.z, z, atol=1e-9)
    np.testing.assert_array_equal(
        other.get_scale_mask(4), hp.reorder(built.get_scale_mask(4), r2n=True)
    )


def test_a_weight_map_is_replaced_by_its_footprint(built, field):
    weighted = ndl.NeedletField(MASK * 300 / scan_variance(16, 1), sky(16))
    fit = estimator(weighted, n_draws=500).goodness_of_fit(weighted)
    np.testing.assert_allclose(fit.z, built.goodness_of_fit(field).z, atol=1e-6)
    assert "footprint" in str(fit)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (lambda: ndl.NeedletField(galactic_cut(16, 20), sky(16)), "mask"),
        (lambda: ndl.NeedletField(None, sky(16)), "mask"),
        (lambda: ndl.NeedletField(MASK, sky(16), pixwin=True), "beam"),
        (lambda: ndl.NeedletField(None, sky(8)), "NSIDE"),
        (lambda: ndl.NeedletField(MASK, iqu(16)[1:]), "spin"),
        (lambda: ndl.NeedletField(MASK, None, spin=0), "mask-only"),
    ],
)
def test_another_field_is_refused_by_name(built, other, words):
    with pytest.raises(ValueError, match=words):
        built.goodness_of_fit(other())


@pytest.mark.parametrize(
    ("cl", "options", "words"),
    [
        (-tt(16), {}, "negative"),
        (tt(16) * np.nan, {}, "NaN"),
        (planck_spectra(47), {}, "1 row"),
        (tt(16), {"mode": "E"}, "spin-2"),
        (tt(16), {"noise_variance": np.ones(768)}, "NSIDE 16"),
        (tt(16), {"noise_variance": -np.ones(3072)}, "negative"),
        (tt(16), {"max_discrepancy": 0}, "positive"),
    ],
)
def test_bad_models(field, cl, options, words):
    with pytest.raises(ValueError, match=words):
        estimator(field, cl, **options)


def test_wrong_units_and_d_ell_get_a_warning(built, field):
    with pytest.warns(ndl.NeedletWarning, match="units look wrong.*mK"):
        fit = built.goodness_of_fit(field.with_maps(sky(16) / 1e3))
    assert np.isfinite(fit.z).all() and "units look wrong" in str(fit)
    ell = np.arange(48)
    with pytest.warns(ndl.NeedletWarning, match="looks like D_l"):
        estimator(field, tt(16) * ell * (ell + 1) / (2 * np.pi))


def test_z_is_the_deviate_of_p_and_stays_finite(built, field):
    fit = built.goodness_of_fit(field)
    np.testing.assert_allclose(fit.pvalues, 2 * stats.norm.sf(np.abs(fit.z)))
    z = [built.goodness_of_fit(field.with_maps(sky(16) * k)).z[-1] for k in (0.1, 1, 2, 30)]
    assert z[0] < -10 and z[3] > 100 and np.isfinite(z).all() and (np.diff(z) > 0).all()


def test_an_own_spectrum_cannot_be_tested_for_fit(field):
    own = ndl.NeedletEstimator.from_field(field, ndl.NeedletBank(47), None, n_draws=100)
    with pytest.raises(ValueError, match="model cl"):
        own.goodness_of_fit(field)


def test_own_spectrum_undoes_mask_and_follows_the_beam():
    beam = hp.gauss_beam(np.radians(2), 191)
    field = ndl.NeedletField(galactic_cut(64, 20), sky(64, beam=beam))
    bank = ndl.NeedletBank(191)
    model = ndl.NeedletEstimator.from_field(field, bank, None, n_draws=100)._state.setting.model
    ratio = bank.power(model.isotropic[0])[5:7] / bank.power(tt(64) * beam**2)[5:7]
    np.testing.assert_allclose(ratio, 1, atol=0.1)


@pytest.mark.parametrize("n_steps", [1, 3, 8])
def test_walk_law_matches_simulation(n_steps):
    steps = np.random.default_rng(0).normal(size=(400_000, n_steps))
    tops = np.abs(steps.cumsum(axis=1)).max(axis=1) / np.sqrt(n_steps)
    for level in (0.5, 2.0, 3.0):
        p = walk.walk_pvalue(level, n_steps)
        assert np.mean(tops > level) == pytest.approx(p, abs=4 * np.sqrt(p / len(tops)))
    assert 1 <= walk.walk_pvalue(12, n_steps) / (2 * stats.norm.sf(12)) + 1e-9 < 1.01


def test_brownian_limit():
    assert walk.threshold(0.05, None) == pytest.approx(2.2414, abs=1e-4)  # the tabulated value
    # A walk of n steps reaches 0.5826 / sqrt(n) less far than Brownian motion.
    assert walk.walk_pvalue(2, 400) == pytest.approx(
        walk.brownian_pvalue(2 + 0.5826 / 20), rel=2e-3
    )


def test_sup_test_sums_every_second_scale():
    field = ndl.NeedletField(None, sky(16))
    built = estimator(field)
    fit, functional = built.goodness_of_fit(field), built.functional_test(field)
    assert fit.sup_test.j.tolist() == [2, 4]
    np.testing.assert_allclose(fit.sup_test.path, np.cumsum(fit.z[::2]) / 2**0.5)
    assert fit.sup_test.pvalue < fit.sup_test.brownian_pvalue
    for row, j in enumerate(built.j):
        root = np.linalg.cholesky(built.get_omega(j))
        expected = np.linalg.solve(root, built.hermite(field)[row])
        np.testing.assert_allclose(functional.whitened[row], expected, atol=0.25)
    assert built.functional_test(field, [[0, 0, 0, 0, 0, 1]]).path.shape == (2, 1)
    with pytest.raises(ValueError, match="singular"):
        built.functional_test(field, [[0, 1], [0, 2]])


def test_overlapping_windows_are_not_summed_as_independent():
    field, bank = ndl.NeedletField(None, sky(64)), ndl.NeedletBank.mexican(191, 1.4)
    fit = ndl.goodness_of_fit(field, tt(64), bank, n_draws=200)
    assert len(fit.j) >= 5 and (np.diff(fit.sup_test.j) > 2).all()


def test_e_and_b_need_a_mode_and_b_sees_the_leak():
    field, cl = ndl.NeedletField(galactic_cut(32, 10), iqu(32)[1:]), planck_spectra(95)[1:3]
    with pytest.raises(ValueError, match="mode='E' or mode='B'"):
        estimator(field, cl)
    e, b = estimator(field, cl, mode="E"), estimator(field, cl, mode="B")
    assert b.get_scale_mask(5).sum() < 0.9 * e.get_scale_mask(5).sum()
    assert 3 in e.j and "leak of E into B" in b.left_out[3]
    plain = ndl.NeedletField(apodised_cut(16, 5, 20), iqu(16)[1:])
    pure = ndl.NeedletField(apodised_cut(16, 5, 20), iqu(16)[1:], purify_b=True)
    with pytest.raises(ValueError, match="purification"):
        estimator(plain, planck_spectra(47)[1:3], mode="E").goodness_of_fit(pure)


def test_results_are_frozen_and_print_convert_and_plot(built, field):
    fit, shape = built.goodness_of_fit(field), built.gaussianity(field)
    for result in (fit, shape, shape.kurtosis, built.isotropy(field), built.functional_test(field)):
        table = result.to_table()
        assert table["j"].tolist() == built.j.tolist() and table.meta["pvalue"] == result.pvalue
        assert "500 draws" in str(result) and "hold down to 0.02" in str(result)
        assert result.plot().has_data()
        assert str(pickle.loads(pickle.dumps(result))) == str(result)
    assert fit.sup_test.plot().has_data() and built.plot_local_power(field, 4).has_data()
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.pvalue = 1
    with pytest.raises(ValueError, match="read-only"):
        fit.z[0] = 0
