"""Band powers without pymaster: closed forms and seeded simulations."""

import healpy as hp
import numpy as np
import pytest
from helpers import BANKS, assert_close, iqu, sky, tt
from scipy import stats
from skies import apodised_cut, apodised_patch, planck_spectra, vectors

import needlet_plugin as ndl

BANK = ndl.NeedletBank(95)


def workspace(f1, f2=None, bank=None):
    return ndl.NeedletWorkspace.from_fields(f1, f2 or f1, bank or ndl.NeedletBank(f1.lmax))


@pytest.mark.filterwarnings("ignore:some band powers are biased")
@pytest.mark.parametrize(
    "bank", [BANK, ndl.NeedletBank(95, 1.2), *(make(95) for make in BANKS.values())]
)
def test_full_sky_gives_bin_cell_and_cosmic_variance(bank):
    field, cl = ndl.NeedletField(None, sky(32)), tt(32) + 1
    wsp, pcl = workspace(field, bank=bank), ndl.compute_coupled_cell(field, field)
    assert_close(pcl[0], hp.anafast(sky(32)), 1e-10)
    assert_close(wsp.decouple_cell(pcl), bank.bin_cell(pcl), 1e-9)
    assert_close(wsp.decouple_cell(pcl + 3 * cl, cl, 2 * cl), bank.bin_cell(pcl), 1e-9)
    modes = 2 * np.arange(96) + 1
    weights = bank.windows**2 * modes / (4 * np.pi)
    expected = (weights * 2 * cl**2 / modes) @ weights.T
    assert_close(wsp.gaussian_covariance(cl, coupled=True), expected, 1e-9)


@pytest.mark.filterwarnings("ignore:some band powers are biased")
def test_a_flat_spectrum_comes_back_through_mask_and_beam():
    field = ndl.NeedletField(apodised_cut(32, 15, 10), None, spin=0, beam=hp.gauss_beam(0.05, 95))
    wsp, flat = workspace(field), 1.0 * (np.arange(96) > 0)
    assert_close(wsp.decouple_cell(wsp.couple_cell(flat)), np.ones((1, len(BANK))), 1e-9)
    assert_close(wsp.get_bandpower_windows()[0, :, 0] @ flat, np.ones(len(BANK)), 1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:some band powers are biased", "ignore:the analytic errors")
def test_simulated_band_powers_errors_and_chi_square():
    beams, cl = [hp.gauss_beam(np.radians(f), 95) for f in (3, 4)], tt(32)
    masks = apodised_cut(32, 10, 10), apodised_cut(32, 15, 6)
    templates = [
        ndl.NeedletField(m, None, spin=0, beam=b) for m, b in zip(masks, beams, strict=True)
    ]
    wsp, rng, estimates = workspace(*templates), np.random.default_rng(0), []
    for seed in range(500):
        maps = [sky(32, seed, beam=beam) + rng.normal(0, 30, 12288) for beam in beams]
        fields = map(ndl.NeedletField.with_maps, templates, maps)
        estimates.append(wsp.decouple_cell(ndl.compute_coupled_cell(*fields)))
    noise = 900 * hp.nside2pixarea(32)
    s11, s12, s22 = (
        cl * beams[a] * beams[b] + noise * (a == b) for a, b in [(0, 0), (0, 1), (1, 1)]
    )
    cov = wsp.gaussian_covariance(s11, s12, s22)
    tests = [wsp.chi_square(values, cl, cov) for values in estimates]
    scatter, used = np.std(estimates, axis=0), tests[0].used
    assert used[0].tolist() == [j in (4, 5) for j in BANK.j]
    assert (
        np.abs((np.mean(estimates, axis=0) - tests[0].theory) / scatter)[0, :6].max()
        < 3.5 / 500**0.5
    )
    np.testing.assert_allclose(tests[0].errors[used], scatter[used], rtol=0.1)
    assert stats.kstest([test.pvalue for test in tests], "uniform").pvalue > 0.005
    assert wsp.chi_square(estimates[0], 1.5 * cl, cov).pvalue < 1e-6
    assert tests[0].plot().has_data() and len(tests[0].to_table()) == len(BANK)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:some band powers are biased")
def test_simulated_polarisation():
    beam, (cl_tt, ee, bb, te) = hp.gauss_beam(np.radians(3), 95), planck_spectra(95)
    t, p = (ndl.NeedletField(apodised_cut(32, 8, 15), None, spin=s, beam=beam) for s in (0, 2))
    cross, auto, estimates = workspace(t, p), workspace(p), []
    for seed in range(300):
        maps = iqu(32, seed, beam=beam)
        a, b = t.with_maps(maps[0]), p.with_maps(maps[1:])
        pairs = (cross, ndl.compute_coupled_cell(a, b)), (auto, ndl.compute_coupled_cell(b, b))
        estimates.append(np.vstack([wsp.decouple_cell(pcl) for wsp, pcl in pairs]))
    model = {"TT": cl_tt, "TE": te, "EE": ee, "BB": bb}
    theory = np.vstack([wsp.decouple_cell(wsp.couple_cell(model)) for wsp in (cross, auto)])
    scatter = np.std(estimates, axis=0)
    assert (np.abs(np.mean(estimates, axis=0) - theory) <= 4 * scatter / 300**0.5)[:, 1:6].all()
    seen = {name: cl * beam**2 for name, cl in model.items()}
    with pytest.warns(ndl.NeedletWarning, match="E leaks into B"):
        covs = cross.gaussian_covariance(seen, seen, seen), auto.gaussian_covariance(seen)
    for cov, row, n_cls in zip(covs, (0, 2), (2, 4), strict=True):
        sigma = np.sqrt(np.diag(cov)).reshape(len(BANK), n_cls)[5, 0]
        assert sigma == pytest.approx(scatter[row, 5], rel=0.12)
    result = auto.chi_square(estimates[0][2:], model, covs[1] * 1.001)
    assert result.used[1:3].any() and result.dof == result.used[[0, 1, 3]].sum()  # EB is BE


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:some band powers are biased", "ignore:the analytic errors")
def test_significance_of_a_cross_correlation():
    mask, cl, rng = apodised_cut(32, 10, 10), tt(32), np.random.default_rng(0)
    shot = rng.normal(0, 0.5, 12288)
    cmb, galaxies = ndl.NeedletField(mask, sky(32)), ndl.NeedletField(mask, 2e-3 * sky(32) + shot)
    wsp = workspace(cmb, galaxies)
    cov = wsp.gaussian_covariance(cl, 0 * cl, 4e-6 * cl + 0.25 * hp.nside2pixarea(32))
    values = wsp.decouple_cell(ndl.compute_coupled_cell(cmb, galaxies))
    found = wsp.significance(values, cov, template=2e-3 * cl)
    assert found.z > 5 and found.amplitude_z > 5
    assert abs(found.amplitude - 1) < 3.5 * found.amplitude_error
    unrelated = wsp.decouple_cell(ndl.compute_coupled_cell(cmb, cmb.with_maps(shot)))
    assert wsp.significance(unrelated, cov).pvalue > 0.01


def test_a_small_mask_gets_a_message_whose_remedy_works():
    field = ndl.NeedletField(apodised_patch(32, 0.05, 5), None, spin=0)
    with pytest.warns(ndl.NeedletWarning, match="too small to decouple") as caught:
        workspace(field)
    j = int(str(caught[0].message).split("merge_coarse(")[1].split(")")[0])
    assert workspace(field, bank=BANK.merge_coarse(j)).bank.j[0] == j
    with pytest.raises(ValueError, match="merge_coarse"):
        workspace(
            ndl.NeedletField(vectors(32)[2] > 0.998, None, spin=0), bank=ndl.NeedletBank(95, 1.1)
        )


def test_misuse():
    north, south = (ndl.NeedletField(sign * vectors(8)[2] > 0.1, sky(8)) for sign in (1, -1))
    with pytest.raises(ValueError, match="do not overlap"):
        workspace(north, south)
    with pytest.raises(ValueError, match="NSIDE"):
        ndl.compute_coupled_cell(north, ndl.NeedletField(None, sky(16)))
    wsp = workspace(ndl.NeedletField(None, sky(8)))
    with pytest.raises(ValueError, match="ends at l = 9"):
        wsp.couple_cell(np.ones(10))
    with pytest.raises(ValueError, match="1 row"):
        wsp.decouple_cell(np.ones((4, 24)))
    with pytest.raises(ValueError, match="cl_11, cl_12 and cl_22"):
        wsp.gaussian_covariance(np.ones(24), np.ones(24))
