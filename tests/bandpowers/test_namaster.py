"""Against real pymaster."""

import healpy as hp
import numpy as np
import pytest
from helpers import assert_close, estimator, iqu, run_python, sky, tt
from skies import apodised_cut, apodised_patch, galactic_cut, planck_spectra, vectors

import needlet_plugin as ndl

NSIDE, LMAX = 32, 95
BANK = ndl.NeedletBank(LMAX)
MASKS = apodised_cut(NSIDE, 10, 20), apodised_patch(NSIDE, 0.8, 20)
BEAMS = hp.gauss_beam(0.03, LMAX), hp.gauss_beam(0.05, LMAX)
KINDS = {"T": {}, "P": {}, "pure B": {"purify_b": True}, "pure E": {"purify_e": True}}


def make(cls, side, kind, **options):
    chosen = iqu(NSIDE)[:1] if kind == "T" else iqu(NSIDE)[1:]
    if cls is not ndl.NeedletField:  # NaMaster's pure modes read the pixels under the mask
        chosen = ndl.fill_mask(MASKS[side], chosen)
    return cls(
        MASKS[side],
        chosen,
        beam=BEAMS[side][: options.get("lmax", LMAX) + 1],
        **KINDS[kind],
        **options,
    )


def assert_each_close(found, expected, tolerance):
    assert len(found) == len(expected)
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, tolerance)


@pytest.mark.filterwarnings("ignore:some band powers are biased")
@pytest.mark.parametrize("ours", [True, False])
@pytest.mark.parametrize(
    "kinds",
    [
        ("T", "T"),
        ("T", "P"),
        ("P", "T"),
        ("P", "P"),
        ("T", "pure B"),
        ("pure B", "pure B"),
        ("pure E", "pure B"),
        ("P", "pure B"),
    ],
)
def test_coupling_matches_namaster(nmt, kinds, ours):
    theirs = [make(nmt.NmtField, side, kind) for side, kind in enumerate(kinds)]
    fields = [make(ndl.NeedletField, *item) for item in enumerate(kinds)] if ours else theirs
    wsp = ndl.NeedletWorkspace.from_fields(*fields, BANK)
    assert_each_close(ndl.compute_coupled_cell(*fields), nmt.compute_coupled_cell(*theirs), 1e-8)
    cl = np.random.default_rng(0).random((len(wsp.spectra), LMAX + 1)) * tt(NSIDE)
    coupled = nmt.NmtWorkspace.from_fields(
        *theirs, nmt.NmtBin.from_nside_linear(NSIDE, 8)
    ).couple_cell(cl)
    assert_each_close(wsp.couple_cell(cl), coupled, 1e-8)
    through_windows = np.einsum("ajbl,bl->aj", wsp.get_bandpower_windows(), cl)
    np.testing.assert_allclose(wsp.decouple_cell(coupled), through_windows, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:the analytic errors")
def test_coupled_covariance_matches_namaster(nmt):
    fields = [make(nmt.NmtField, side, "T") for side in (0, 1)]
    bins, spectra = nmt.NmtBin.from_nside_linear(NSIDE, 8), []
    for a, b, cl in [(0, 0, tt(NSIDE) + 1), (0, 1, tt(NSIDE)), (1, 1, tt(NSIDE) + 2)]:
        plain = [nmt.NmtField(MASKS[k], None, spin=0) for k in (a, b)]
        workspace = nmt.NmtWorkspace.from_fields(*plain, bins)
        spectra.append((cl, workspace.couple_cell([cl]) / np.mean(MASKS[a] * MASKS[b])))
    (c11, s11), (c12, s12), (c22, s22) = spectra
    coefficients = nmt.NmtCovarianceWorkspace.from_fields(*fields, *fields)
    by_ell = nmt.gaussian_covariance(
        coefficients, 0, 0, 0, 0, s11, s12, s12, s22, workspace, coupled=True
    )
    found = ndl.NeedletWorkspace.from_fields(*fields, BANK).gaussian_covariance(c11, c12, c22, True)
    assert_close(found, BANK.power(BANK.power(by_ell).T), 1e-3)


@pytest.mark.parametrize("variant", ["lite", "masked_on_input", "templates", "lmax"])
def test_kinds_of_nmt_field_are_reused_and_unchanged(nmt, variant):
    values = sky(NSIDE) * (MASKS[0] if variant == "masked_on_input" else 1)
    extra = {"templates": [[vectors(NSIDE)[0] ** 3]], "lmax": 64}
    field = nmt.NmtField(MASKS[0], [values], **{variant: extra.get(variant, True)})
    before, bank = field.get_alms().copy(), ndl.NeedletBank(field.ainfo.lmax)
    assert np.shares_memory(ndl.NeedletField.from_nmt(field).get_alms(), field.get_alms())
    assert_close(
        ndl.compute_coupled_cell(field, field), nmt.compute_coupled_cell(field, field), 1e-12
    )
    expected = hp.alm2map(hp.almxfl(before[0], bank.windows[4]), NSIDE)
    assert_close(ndl.transform(field, bank).filtered(4), expected, 1e-9)
    theirs = nmt.NmtWorkspace.from_fields(field, field, nmt.NmtBin.from_lmax_linear(bank.lmax, 8))
    cl = tt(NSIDE)[None, : bank.lmax + 1]
    ours = ndl.NeedletWorkspace.from_fields(field, field, bank)
    assert_close(ours.couple_cell(cl), theirs.couple_cell(cl), 1e-8)
    np.testing.assert_array_equal(field.get_alms(), before)
    assert field.get_alms().flags.writeable and field.get_mask().flags.writeable


@pytest.mark.filterwarnings("ignore:some band powers are biased")
def test_deprojection_bias_is_subtracted(nmt):
    field = nmt.NmtField(MASKS[0], [sky(NSIDE)], templates=[[vectors(NSIDE)[0] ** 3]])
    bias, pcl = (
        nmt.deprojection_bias(field, field, tt(NSIDE)[None]),
        nmt.compute_coupled_cell(field, field),
    )
    wsp = ndl.NeedletWorkspace.from_fields(field, field, BANK)
    assert_close(wsp.decouple_cell(pcl, cl_bias=bias), wsp.decouple_cell(pcl - bias), 1e-13)
    lite = nmt.NmtField(MASKS[0], [sky(NSIDE)], templates=[[vectors(NSIDE)[0] ** 3]], lite=True)
    built = estimator(ndl.NeedletField(MASKS[0], sky(NSIDE)))
    for other in (field, lite):
        with pytest.warns(ndl.NeedletWarning, match="deprojected templates"):
            assert "deprojected templates" in str(built.goodness_of_fit(other).notes)


@pytest.mark.slow
def test_estimator_takes_ordinary_lite_and_mask_only_fields(nmt):
    values = sky(NSIDE) + 5000
    ours = ndl.NeedletField(MASKS[0], values)
    built = ndl.NeedletEstimator.from_field(
        nmt.NmtField(MASKS[0], None, spin=0), BANK, tt(NSIDE), n_draws=200
    )
    expected = estimator(ours).goodness_of_fit(ours).z
    for lite in (False, True):
        found = built.goodness_of_fit(nmt.NmtField(MASKS[0], [values], lite=lite)).z
        np.testing.assert_allclose(found, expected, atol=1e-3)


def test_other_geometries_are_refused_by_name(nmt):
    positions = np.random.default_rng(0).random((2, 50))
    fields = {
        "flat-sky": nmt.NmtFieldFlat(1.0, 1.0, np.ones((8, 8)), [np.ones((8, 8))]),
        "catalog": nmt.NmtFieldCatalog(positions, np.ones(50), np.ones((1, 50)), lmax=10, spin=0),
    }
    for words, field in fields.items():
        with pytest.raises(ValueError, match=words):
            ndl.transform(field, ndl.NeedletBank(8))


@pytest.mark.slow
def test_comparison_runs_real_namaster(nmt):
    values = sky(NSIDE, beam=BEAMS[0])
    theirs, bins = (
        nmt.NmtField(MASKS[0], [values], beam=BEAMS[0]),
        nmt.NmtBin.from_nside_linear(NSIDE, 8),
    )
    ours = ndl.NeedletField(MASKS[0], values, beam=BEAMS[0])
    result = ndl.compare_pseudo_cl(ours, ours, BANK, bins, tt(NSIDE))
    expected = nmt.compute_full_master(theirs, theirs, bins)
    assert_close(result.pseudo_cl.values, expected, 1e-9)
    assert min(result.needlet.pvalue, result.pseudo_cl.pvalue) > 0.01
    assert len(result.to_table()) == len(BANK) + bins.get_n_bands()
    assert result.plot().has_data() and result.needlet_seconds > 0 < result.pseudo_cl_seconds

    plain = ndl.compare_pseudo_cl(theirs, theirs, BANK)
    # No bin for the scale of l = 1, nor for the last, which peaks beyond lmax.
    assert plain.needlet.pvalue is None and len(plain.pseudo_cl.ell_eff) == len(BANK) - 2
    np.testing.assert_allclose(
        plain.pseudo_cl.ell_eff[2:5], BANK.get_effective_ells()[3:6], rtol=0.05
    )
    np.testing.assert_allclose(
        plain.needlet.errors[0, 4:6], result.needlet.errors[0, 4:6], rtol=0.2
    )
    with pytest.raises(ValueError, match="lmax"):
        ndl.compare_pseudo_cl(ours, ours, BANK, nmt.NmtBin.from_lmax_linear(50, 8))


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [("T", "P"), ("P", "pure B")])
def test_comparison_covers_polarisation(nmt, kinds):
    options = {"lmax": 40, "lmax_mask": 40, "n_iter": 0}
    fields, theirs = (
        [make(cls, *item, **options) for item in enumerate(kinds)]
        for cls in (ndl.NeedletField, nmt.NmtField)
    )
    cl = dict(zip(["TT", "EE", "BB", "TE"], planck_spectra(LMAX), strict=True))
    bins, bank = nmt.NmtBin.from_lmax_linear(40, 13), ndl.NeedletBank(40).merge_coarse(3)
    result = ndl.compare_pseudo_cl(*fields, bank, bins, cl)
    assert_each_close(result.pseudo_cl.values, nmt.compute_full_master(*theirs, bins), 1e-8)
    assert result.needlet.values.shape == (len(result.pseudo_cl.values), len(bank))
    for side in (result.needlet, result.pseudo_cl):
        assert side.used.any(axis=1).all() and side.covariance == "simulated"


def test_without_pymaster_the_error_says_how_to_get_it():
    code = (
        "import sys; sys.modules['pymaster'] = None\n"
        "import needlet_plugin as ndl; ndl.compare_pseudo_cl(None, None, None)"
    )
    assert "conda install -c conda-forge namaster" in run_python("-c", code).stderr


@pytest.mark.filterwarnings("ignore:some band powers are biased")
@pytest.mark.parametrize("kinds", [("T", "T"), ("T", "P"), ("P", "P")])
def test_deprojection_matches_namaster(nmt, kinds):
    def templates(side, kind):
        shapes = np.array([iqu(NSIDE, 5 + 2 * side + k) for k in range(2)])
        return shapes[:, :1] if kind == "T" else shapes[:, 1:]

    ours, theirs = (
        [make(cls, *item, templates=templates(*item)) for item in enumerate(kinds)]
        for cls in (ndl.NeedletField, nmt.NmtField)
    )
    assert_each_close(ndl.compute_coupled_cell(*ours), nmt.compute_coupled_cell(*theirs), 1e-8)
    guess = np.random.default_rng(0).random((2 ** kinds.count("P"), 1)) * tt(NSIDE)
    bias = nmt.deprojection_bias(*theirs, guess)
    for fields in (ours, theirs):
        assert_each_close(ndl.deprojection_bias(*fields, guess), bias, 1e-6)
    workspace = ndl.NeedletWorkspace.from_fields(*ours, BANK)
    expected = workspace.decouple_cell(nmt.compute_coupled_cell(*theirs), bias, 0.1 * guess)
    assert_close(ndl.compute_full_master(*ours, BANK, 0.1 * guess, guess), expected, 1e-6)
    matrix = nmt.NmtWorkspace.from_fields(
        *theirs, nmt.NmtBin.from_nside_linear(NSIDE, 8)
    ).get_coupling_matrix()
    assert_close(workspace.get_coupling_matrix(), matrix, 1e-8)


def test_bins_of_d_ell_come_back_as_c_ell(nmt):
    field, bank = ndl.NeedletField(None, sky(16)), ndl.NeedletBank(47)
    plain, scaled = (
        ndl.compare_pseudo_cl(
            field, field, bank, nmt.NmtBin.from_nside_linear(16, 1, is_Dell=d), tt(16)
        ).pseudo_cl
        for d in (False, True)
    )
    for name in ("values", "errors", "theory"):
        np.testing.assert_allclose(getattr(scaled, name), getattr(plain, name), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:some band powers are biased")
def test_fields_of_different_nside_and_a_comparison_at_nside_8(nmt):
    options = {"lmax": 30, "lmax_mask": 30}
    ours, theirs = (
        [cls(apodised_cut(n, 5, 20), [sky(n, lmax=30)], **options) for n in (16, 32)]
        for cls in (ndl.NeedletField, nmt.NmtField)
    )
    assert_close(ndl.compute_coupled_cell(*ours), nmt.compute_coupled_cell(*theirs), 1e-9)
    expected = nmt.NmtWorkspace.from_fields(*theirs, nmt.NmtBin.from_lmax_linear(30, 4))
    workspace = ndl.NeedletWorkspace.from_fields(*ours, ndl.NeedletBank(30))
    assert_close(workspace.couple_cell(tt(16)), expected.couple_cell([tt(16)[:31]]), 1e-8)
    assert (
        workspace.chi_square(ndl.compute_full_master(*ours, workspace=workspace), tt(32)).pvalue
        > 0.01
    )
    small = ndl.NeedletField(None, sky(8))
    result = ndl.compare_pseudo_cl(small, small, ndl.NeedletBank(23), cl=tt(8))
    assert result.needlet.theory is not None and result.needlet.valid[0, 2:4].all()


@pytest.mark.slow
def test_the_tests_allow_for_templates():
    rng = np.random.default_rng(0)
    templates = [
        [hp.alm2map(hp.almxfl(hp.map2alm(sky(16, 900 + k)), np.arange(48) < 10), 16)]
        for k in range(2)
    ]
    field = ndl.NeedletField(galactic_cut(16, 5), None, spin=0, templates=templates)
    built = estimator(field, n_draws=2000)
    dirty = (sky(16, seed) + rng.normal(size=2) @ np.array(templates)[:, 0] for seed in range(300))
    z = np.array([built.goodness_of_fit(field.with_maps(maps)).z for maps in dirty])
    assert np.abs(z.mean(axis=0)).max() < 0.2 and np.abs(z.std(axis=0) - 1).max() < 0.15
