"""The shortcuts in simulating skies through the mask, against the long way."""

import healpy as hp
import numpy as np
import pytest
from helpers import assert_close, tt
from skies import galactic_cut, latitude, planck_spectra

import needlet_plugin as ndl
from needlet_plugin._core.mask import Mask
from needlet_plugin._scales import mask_effects as pairs
from needlet_plugin._scales.draws import mask_matrix
from needlet_plugin._scales.mask_effects import COARSEST, PairSimulator
from needlet_plugin._simulation.engine import Engine
from needlet_plugin._support.streams import Stream


@pytest.fixture
def whole_skies(monkeypatch):
    """Skies are drawn on the rings that the mask empties too."""
    monkeypatch.setattr(Mask, "observed_rings", property(lambda _: None))


def simulator_for(mode, nside, mask=None):
    mask = galactic_cut(nside, 10, 5, 3) if mask is None else mask
    field = ndl.NeedletField(mask, None, spin=2 * (mode != "T"), lmax=2 * nside)
    cl = tt(nside) if mode == "T" else planck_spectra(3 * nside - 1)[[1, 1]]
    bank = ndl.NeedletBank(field.lmax)
    tested = ndl.NeedletEstimator.from_field(field, bank, cl, mode=mode, n_draws=100)._scales
    return PairSimulator(tested.null, tested.scales, Engine(0, 1)), tested.null


def test_the_masks_matrix_does_what_the_transforms_do():
    simulator, null = simulator_for("B", 16)
    alms = null.model.draw_alms(simulator.sky_lmax(COARSEST), np.random.default_rng(0), 3, 1)
    found = alms.view(np.float32).reshape(3, -1) @ mask_matrix(simulator, null)
    assert_close(found.view(np.complex64), simulator.observe_low(alms, COARSEST, 1), 1e-5)


def test_leaving_out_the_empty_rings_of_a_lopsided_mask_changes_no_pair(monkeypatch, request):
    built, null = simulator_for("T", 32, 1.0 * (np.abs(latitude(32) - 35) < 45))
    monkeypatch.setattr(pairs, "_COSTLY_LMAX", 64)

    def finest():
        simulator = PairSimulator(null, built.scales, Engine(0, 1))
        assert simulator.images(0) == 8
        streams, last = (Stream.DISCREPANCY, Stream.BIAS), len(built.scales) - 1
        return [pair(1)[last] for one in streams for pair in simulator.pairs(one, 0, range(8))]

    quick = finest()
    request.getfixturevalue("whole_skies")
    assert_close(quick, finest(), 1e-5)


@pytest.mark.parametrize("costly_nside", [64, 512])
@pytest.mark.parametrize("fewer_scales", [False, True])
@pytest.mark.slow
def test_skies_that_share_their_finest_multipoles_have_the_models_spectrum(
    monkeypatch, whole_skies, fewer_scales, costly_nside
):
    simulator, null = simulator_for("T", 64)
    monkeypatch.setattr(pairs, "_COSTLY_LMAX", 2 * costly_nside)
    monkeypatch.setattr(simulator, "_full_pair", lambda maps, *_, **__: maps[0])
    later = simulator.only({0, 1})
    later.reach = 70 if fewer_scales else simulator.reach  # as it is lowered at a high NSIDE
    rounds = [(simulator, range(3)), (later, range(3, 12)), (simulator, range(12, 16))]
    skies = [pair(1) for one, some in rounds for pair in one.pairs(Stream.BIAS, 0, some)]
    ratio = np.mean([hp.anafast(m)[2:170] for m in skies], 0) / null.model.isotropic[0, 2:170]
    assert abs(ratio[:120].mean() - 1) < 0.02 and abs(ratio[126:].mean() - 1) < 0.04
    assert np.abs(ratio[100:] - 1).max() < 0.3  # no multipole is missing, or there twice
    assert np.abs(np.corrcoef(skies) - np.eye(16)).max() < 0.3


@pytest.mark.parametrize(("mode", "nside"), [("T", 64), ("B", 32)])
@pytest.mark.slow
def test_pairs_that_reuse_the_discrepancys_sky_hold_their_own_alms(
    monkeypatch, whole_skies, mode, nside
):
    built, null = simulator_for(mode, nside)
    monkeypatch.setattr(pairs, "_COSTLY_LMAX", 2 * nside)
    monkeypatch.setattr(pairs, "COARSEST", 0)  # or no sky is shared at so low an NSIDE
    monkeypatch.setattr(PairSimulator, "_full_pair", lambda _, maps, alm, *__, **___: (maps, alm))

    def beyond_the_alms(simulator, stream):
        """What each sky's T or Q holds besides the multipoles that it says it has."""
        for pair in simulator.pairs(stream, 0, range(8)):
            maps, alm = pair(1)
            rows = alm[0] if mode == "T" else [0 * alm[0], *alm]
            yield maps[0] - np.atleast_2d(hp.alm2map(np.array(rows, complex), nside))[len(alm) - 1]

    first, alone = (PairSimulator(null, built.scales, Engine(0, 1)) for _ in range(2))
    before = list(beyond_the_alms(first, Stream.DISCREPANCY))
    first.serve(first.scales)
    after = list(beyond_the_alms(first, Stream.BIAS))
    assert np.array_equal(after, list(beyond_the_alms(alone, Stream.BIAS)))
    theta, phi = hp.pix2ang(nside, np.arange(12 * nside**2))
    assert_close(after[0], before[0][hp.ang2pix(nside, theta, -phi)], 1e-4)
    assert_close(np.sort(after), np.sort(before), 1e-4)
    assert np.abs(np.corrcoef(before, after)[:8, 8:]).max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("cut", [10, 45])  # the second has rings deep in the mask
def test_a_fine_scales_discrepancy_on_fewer_points_keeps_the_same_sky(cut, monkeypatch):
    mask = galactic_cut(64, cut, 30, 2)
    field, bank = ndl.NeedletField(mask, None, spin=0, lmax=128), ndl.NeedletBank(128)

    def finest_discrepancy():
        tested = ndl.NeedletEstimator.from_field(field, bank, tt(64), n_draws=100)._scales
        alm = tested.discrepancy[tested.scales[-1].j]
        return len(alm), hp.alm2map(alm.astype(complex), 64)

    size, long_way = finest_discrepancy()
    monkeypatch.setattr(pairs, "_COSTLY_TOP", 64)
    fewer, short_way = finest_discrepancy()
    assert short_way[mask == 0].mean() == pytest.approx(long_way[mask == 0].mean(), rel=0.1)
    long_way, short_way = long_way[mask > 0], short_way[mask > 0]
    assert fewer < 0.7 * size and 0.02 < np.mean(long_way > 0.1) < 0.9
    assert np.mean((long_way > 0.1) != (short_way > 0.1)) < 0.005
    assert np.abs(short_way - long_way)[long_way < 0.2].max() < 0.01
