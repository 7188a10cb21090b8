"""Band powers are right, or say that they are not."""

import healpy as hp
import numpy as np
import pytest
from helpers import iqu, sky, tt
from skies import apodised_cut, galactic_cut, planck_spectra, scan_variance, vectors

import needlet_plugin as ndl

CL = dict(zip(["TT", "EE", "BB", "TE"], planck_spectra(95), strict=True))


def measured(field, bank=None):
    workspace = ndl.NeedletWorkspace.from_fields(field, field, bank or ndl.NeedletBank(field.lmax))
    return workspace, ndl.compute_coupled_cell(field, field)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:some band powers are biased", "ignore:the analytic errors")
def test_power_above_lmax_is_in_the_theory_or_is_flagged():
    field = ndl.NeedletField(galactic_cut(32, 20, 100, 2.0), sky(32), lmax=64)
    workspace, pcl = measured(field)
    skies = (field.with_maps(sky(32, seed)) for seed in range(300))
    values = [workspace.decouple_cell(ndl.compute_coupled_cell(one, one)) for one in skies]
    cov = workspace.gaussian_covariance(tt(32))
    results = [workspace.chi_square(one, tt(32), cov) for one in values]
    assert results[0].used[0, -1] and 0.02 < np.mean([r.pvalue < 0.05 for r in results]) < 0.09
    assert abs((np.mean(values, axis=0) - results[0].theory) / results[0].errors)[0, -1] < 0.2
    short = workspace.chi_square(values[0], tt(32)[:65], cov)
    assert short.flags[0, -1] == "power above lmax" and not short.used[0, -1]
    with pytest.warns(ndl.ValidityWarning, match=r"TT at j = [\d, ]*6 \(beyond windows"):
        workspace.decouple_cell(pcl)


def test_bands_above_2_nside_are_marked_wherever_they_are_shown():
    workspace, pcl = measured(ndl.NeedletField(None, sky(32)))
    with pytest.warns(ndl.ValidityWarning, match=r"j = 6, 7 \(above 2 NSIDE"):
        result = workspace.chi_square(workspace.decouple_cell(pcl), tt(32))
    # The first band holds only l = 0 and 1, where the model is zero.
    assert result.flags[0].tolist() == ["no model"] + [""] * 5 + ["above 2 NSIDE"] * 2
    assert result.valid[0, 1:6].all() and result.covariance == "formula"
    assert result.to_table()["flag"][-1] == "above 2 NSIDE" and "j = 6, 7" in str(result)
    assert "flagged" in " ".join(result.plot().get_legend_handles_labels()[1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:some band powers are biased")
def test_the_quick_formula_warns_and_is_replaced_where_it_is_poor():
    field = ndl.NeedletField(
        apodised_cut(16, 10, 15) * galactic_cut(16, -1, 10, 5), iqu(16)[1:], lmax=32
    )
    workspace, pcl = measured(field)
    with pytest.warns(ndl.ValidityWarning, match=r"analytic errors of .*BB at j = [\d, ]*4"):
        cov = workspace.gaussian_covariance(CL)
    result = workspace.chi_square(workspace.decouple_cell(pcl), CL, cov)
    skies = (field.with_maps(iqu(16, seed)[1:]) for seed in range(500))
    scatter = np.std(
        [workspace.decouple_cell(ndl.compute_coupled_cell(f, f)) for f in skies], axis=0
    )
    assert result.covariance == "simulated" and "joint_covariance" in str(result)
    np.testing.assert_allclose(result.errors[3, 3:], scatter[3, 3:], rtol=0.15)
    assert workspace.chi_square(result.values, CL, 1.01 * cov).covariance == "given"


@pytest.mark.filterwarnings("ignore:the analytic errors")
def test_namasters_four_spectra_and_a_positional_true():
    workspace, cl = measured(ndl.NeedletField(apodised_cut(16, 5, 15), sky(16)))[0], [tt(16)]
    np.testing.assert_array_equal(
        workspace.gaussian_covariance(cl, cl, cl, cl), workspace.gaussian_covariance(cl)
    )
    coupled = workspace.gaussian_covariance(cl, coupled=True)
    np.testing.assert_array_equal(workspace.gaussian_covariance(cl, cl, cl, True), coupled)


@pytest.mark.parametrize(
    "options",
    [
        {"spin": 0},
        {"spin": 0, "remove_dipole": True, "templates": [[np.exp(3 * vectors(8)[0])]]},
        {"spin": 2},
        {"spin": 2, "purify_b": True},
    ],
)
def test_noise_bias_is_the_mean_of_pixel_noise(options):
    rng, variance = np.random.default_rng(0), scan_variance(8, 3)
    mask = apodised_cut(8, 5, 40) * (1 if "purify_b" in options else rng.random(768))
    field = ndl.NeedletField(mask, None, lmax=16, **options)
    skies = (
        field.with_maps(variance**0.5 * rng.normal(size=(1 + field.spin // 2, 768)))
        for _ in range(800)
    )
    pcl = np.array([ndl.compute_coupled_cell(one, one) for one in skies])
    miss = np.abs(pcl.mean(axis=0) - ndl.noise_bias(field, variance))
    if options.get("remove_dipole"):  # at l < 2 only HEALPix's own error is left, and 0 is given
        assert miss[0, :2].max() < 1e-3 * pcl.mean()
        miss[:, :2] = 0
    assert (miss <= 0.15 * pcl.std(axis=0) + 1e-4 * pcl.mean(axis=0).max())[:, :13].all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["noise", "noise_variance"])
def test_the_comparison_subtracts_pixel_noise_on_both_sides(nmt, kind):
    rng, variance = np.random.default_rng(1), np.full(12288, 1e6)
    field = ndl.NeedletField(rng.random(12288), sky(32) + 1e3 * rng.normal(size=12288), lmax=64)
    noise = {"noise": np.full(96, 1e6 * hp.nside2pixarea(32)), "noise_variance": variance}[kind]
    result = ndl.compare_pseudo_cl(field, field, ndl.NeedletBank(64), cl=tt(32), **{kind: noise})
    assert min(result.needlet.pvalue, result.pseudo_cl.pvalue) > 0.02
    assert result.needlet.used.sum() >= 3 and result.pseudo_cl.used.sum() >= 2


@pytest.mark.filterwarnings("ignore:some band powers are biased")
def test_a_removed_dipole_adds_nothing_to_the_errors():
    field = ndl.NeedletField(None, sky(8), remove_dipole=True)
    workspace = ndl.NeedletWorkspace.from_fields(field, field, ndl.NeedletBank(23, 2.25))
    noisy = (field.with_maps(m) for m in np.random.default_rng(0).normal(size=(600, 768)))
    scatter = np.std([workspace.decouple_cell(ndl.compute_coupled_cell(f, f))[0] for f in noisy], 0)
    cov = workspace.gaussian_covariance(np.full(24, hp.nside2pixarea(8)))
    np.testing.assert_allclose(np.sqrt(np.diag(cov))[:3], scatter[:3], rtol=0.15)


def test_the_formula_says_that_it_knows_nothing_of_templates():
    field = ndl.NeedletField(None, sky(8), lmax=16, templates=[[v**3] for v in vectors(8)])
    workspace = ndl.NeedletWorkspace.from_fields(field, field, ndl.NeedletBank(16))
    with pytest.warns(ndl.ValidityWarning, match="joint_covariance"):
        workspace.gaussian_covariance(tt(8))


@pytest.mark.filterwarnings("ignore:some band powers are biased")
def test_a_band_where_the_model_has_no_power_has_no_error_of_round_off():
    field = ndl.NeedletField(None, sky(16), lmax=32)
    workspace, pcl = measured(field, ndl.NeedletBank(32, 1.48))
    result = workspace.chi_square(workspace.decouple_cell(pcl), tt(16))
    assert result.errors[0, 0] == 0 and result.flags[0, 0] and result.valid[0, 1:].all()
