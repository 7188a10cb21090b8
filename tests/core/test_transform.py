import healpy as hp
import numpy as np
import pytest
from helpers import BANKS, assert_close, iqu, sky
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import eval_legendre
from skies import apodised_cut, vectors

import needlet_plugin as ndl


def assert_inverts(coefficients, values):
    """To the accuracy of healpy's own round trip."""
    alm = hp.map2alm(values, lmax=coefficients.bank.lmax)
    healpy_error = np.abs(hp.alm2map(alm, coefficients.nside) - values).max()
    found = ndl.inverse(coefficients)
    found = hp.reorder(found, n2r=True) if coefficients.nest else found
    assert np.abs(found - values).max() < 1.1 * healpy_error


@pytest.mark.parametrize(("nside", "n_iter"), [(32, 3), (32, 0), (12, 3)])
def test_coefficients_match_healpy(nside, n_iter):
    values, mask, bank = sky(nside), apodised_cut(nside, 15, 10), ndl.NeedletBank.from_nside(nside)
    coefficients = ndl.transform(ndl.NeedletField(mask, [values], n_iter=n_iter), bank)
    alm = hp.map2alm(mask * values, iter=n_iter)
    for j, window in zip(bank.j, bank.windows, strict=True):
        expected = hp.alm2map(hp.almxfl(alm, window), nside)
        assert_close(coefficients.filtered(j), expected, 1e-9)
        assert_close(coefficients[j], expected * np.sqrt(4 * np.pi / len(values)), 1e-9)


def test_coefficients_match_equation_16_summed_directly():
    values, bank, weight = sky(4), ndl.NeedletBank(8), 4 * np.pi / 192
    coefficients = ndl.transform(ndl.NeedletField(None, values, lmax=8, n_iter=0), bank)
    cosines = np.clip(vectors(4).T @ vectors(4), -1, 1)
    kernels = [(2 * ell + 1) / (4 * np.pi) * eval_legendre(ell, cosines) for ell in range(9)]
    for j, window in zip(bank.j, bank.windows, strict=True):
        needlets = np.sqrt(weight) * np.tensordot(window, kernels, 1)
        assert_close(coefficients[j], weight * needlets @ values, 1e-9)


@given(st.integers(0, 1000), st.floats(1.3, 3), st.booleans())
def test_inverse_and_tight_frame(seed, B, nest):
    values = sky(16, seed, lmax=32) + 40
    ordered = hp.reorder(values, r2n=True) if nest else values
    field = ndl.NeedletField(None, ordered, lmax=32, nest=nest)
    coefficients = ndl.transform(field, ndl.NeedletBank(32, B))
    assert_inverts(coefficients, values)
    energy = sum((beta**2).sum() for beta in coefficients.values())
    assert energy == pytest.approx(4 * np.pi * values.var(), rel=2e-3)


def test_nested_maps_come_back_nested():
    values, mask, bank = sky(8), apodised_cut(8, 10, 30), ndl.NeedletBank(23)
    ring = ndl.transform(ndl.NeedletField(mask, values), bank)
    field = ndl.NeedletField(*hp.reorder([mask, values], r2n=True), nest=True)
    assert_close(ndl.transform(field, bank)[3], hp.reorder(ring[3], r2n=True), 1e-13)


@pytest.mark.parametrize("family", BANKS)
def test_every_family_inverts(family):
    values = sky(16, lmax=32) + 40
    coefficients = ndl.transform(ndl.NeedletField(None, values, lmax=32), BANKS[family](32))
    assert_inverts(coefficients, values)


def test_a_bank_with_a_gap_says_why_it_cannot_invert():
    bank = ndl.NeedletBank.from_windows(ndl.NeedletBank(32).windows[[0, 1, 2, 5]])
    with pytest.raises(ValueError, match="miss 9 multipoles between l = 8 and 16"):
        ndl.transform(ndl.NeedletField(None, sky(16)), bank).inverse()


def test_each_scale_at_its_own_nside():
    values, bank = sky(64, lmax=100), ndl.NeedletBank(128)
    coefficients = ndl.transform(
        ndl.NeedletField(None, values, lmax=128), bank, multiresolution=True
    )
    assert [hp.get_nside(beta) for beta in coefficients.values()] == [4, 4, 4, 8, 16, 32, 64, 64]
    alm = hp.almxfl(hp.map2alm(values, lmax=128), bank.windows[4])
    assert_close(coefficients[4], hp.alm2map(alm, 16) * np.sqrt(hp.nside2pixarea(16)), 1e-9)
    assert_inverts(coefficients, values)


def test_single_precision():
    values, bank = sky(16, lmax=32), ndl.NeedletBank(32)
    field = ndl.NeedletField(None, values, lmax=32, dtype=np.float32)
    single = ndl.transform(field, bank)
    assert field.get_alms().dtype == np.complex64
    assert single[4].dtype == single.inverse().dtype == np.float32
    assert_close(single[4], ndl.transform(ndl.NeedletField(None, values, lmax=32), bank)[4], 1e-5)


def test_e_and_b_match_healpy_and_invert():
    maps, bank = iqu(16, lmax=32), ndl.NeedletBank(32)
    mask = apodised_cut(16, 15, 20)
    coefficients = ndl.transform(ndl.NeedletField(mask, maps[1:], lmax=32), bank)
    for mode, alm in enumerate(hp.map2alm(mask * maps, lmax=32)[1:]):
        for j in (1, 4):
            expected = hp.alm2map(hp.almxfl(alm, bank.windows[j]), 16)
            assert_close(coefficients.filtered(j)[mode], expected, 1e-9)
    whole = ndl.transform(ndl.NeedletField(None, maps[1:], lmax=32), bank)
    assert_close(whole.inverse(), maps[1:], 2e-4)


def test_pure_e_leaves_b_at_the_transforms_own_error():
    np.random.seed(0)
    maps = hp.synfast(np.outer([1, 1, 0, 0], np.ones(33)), 16, new=True)
    own_error = np.abs(hp.alm2map(hp.map2alm(maps, lmax=32)[2], 16)).max()
    coefficients = ndl.transform(ndl.NeedletField(None, maps[1:], lmax=32), ndl.NeedletBank(32))
    e, b = np.abs([coefficients.filtered(j) for j in coefficients]).max(axis=(0, 2))
    assert b < own_error < 1e-4 * e


def test_misuse():
    field = ndl.NeedletField(None, sky(8), lmax=16)
    with pytest.raises(ValueError, match="same lmax"):
        ndl.transform(field, ndl.NeedletBank(20))
    with pytest.raises(TypeError, match="NeedletField"):
        ndl.transform(sky(8), ndl.NeedletBank(16))
    with pytest.raises(KeyError, match="choose from"):
        ndl.transform(field, ndl.NeedletBank(16))[9]


def test_coefficients_can_be_assigned_to():
    coefficients = ndl.transform(ndl.NeedletField(None, sky(8)), ndl.NeedletBank(23))
    before = coefficients[3].copy()
    coefficients[3] *= 0.5
    coefficients[2] = 0
    assert (coefficients[3] == before / 2).all() and not coefficients[2].any()
