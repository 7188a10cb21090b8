import healpy as hp
import numpy as np
import pytest
from helpers import assert_close
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import eval_legendre

import needlet_plugin as ndl


@given(st.integers(2, 3000), st.floats(1.05, 10))
def test_squared_windows_sum_to_one(lmax, B):
    bank = ndl.NeedletBank(lmax, B)
    assert np.abs((bank.windows[:, 1:] ** 2).sum(axis=0) - 1).max() < 1e-12
    assert bank.is_tight and not bank.windows[:, 0].any() and bank.windows.any(axis=1).all()
    low, high = bank.ell_ranges.T
    assert (low > B ** (bank.j - 1.0)).all() and (high < B ** (bank.j + 1.0)).all()


@pytest.mark.parametrize("B", [1.5, 2.0])
def test_window_is_the_papers(B):
    def bump(t):
        return np.exp(-1 / (1 - t**2))

    def phi(xi):
        if xi <= 1 / B or xi >= 1:
            return float(xi <= 1 / B)
        return quad(bump, -1, 1 - 2 * B / (B - 1) * (xi - 1 / B))[0] / quad(bump, -1, 1)[0]

    bank = ndl.NeedletBank(60, B)
    expected = [[phi(ell / B ** (j + 1)) - phi(ell / B**j) for ell in range(61)] for j in bank.j]
    assert_close(bank.windows**2, expected, 1e-9)


def test_labels_and_ranges():
    bank = ndl.NeedletBank(200, 1.5)
    assert bank.ell_ranges[bank.j == 11].tolist() == [[58, 129]]  # as the paper quotes
    assert 1 not in ndl.NeedletBank(50, 1.2).j  # no multipole lies between 1 and 1.44
    assert ndl.NeedletBank.from_nside(16).lmax == 47


def test_power_and_averages():
    bank, ell = ndl.NeedletBank(40), np.arange(41)
    cl = np.random.default_rng(0).random((2, 3, 50))
    weights = bank.windows**2 * (2 * ell + 1) / (4 * np.pi)
    assert_close(bank.power(cl), np.einsum("abl,jl->abj", cl[..., :41], weights), 1e-14)
    assert_close(bank.bin_cell(np.full(41, 3.0)), np.full(len(bank), 3.0), 1e-14)
    assert_close(bank.get_effective_ells(), weights @ ell / weights.sum(axis=1), 1e-14)
    with pytest.raises(ValueError, match="ends at l = 29"):
        bank.power(np.ones(30))


def test_profile_and_angular_size():
    bank, theta, ell = ndl.NeedletBank(64), np.linspace(0, np.pi, 9), np.arange(65)[:, None]
    terms = (2 * ell + 1) / (4 * np.pi) * eval_legendre(ell, np.cos(theta))
    assert_close(bank.profile(5, theta), bank.windows[5] @ terms, 1e-12)
    centre, half = bank.profile(5, [0, bank.get_angular_sizes()[5] / 2])
    assert half / centre == pytest.approx(0.5, abs=1e-3)


def test_other_families():
    ell = np.arange(101)
    cosine = ndl.NeedletBank.cosine([0, 20, 60, 100])
    assert cosine.is_tight
    assert_close(cosine.windows[1, 20:61], np.cos(np.pi / 2 * (ell[20:61] - 20) / 40), 1e-14)

    gaussian = ndl.NeedletBank.gaussian_differences(100, fwhm_arcmin=[600, 200])
    wide, narrow = (hp.gauss_beam(np.radians(f / 60), 100) for f in (600, 200))
    assert_close(gaussian.windows**2, [wide**2, narrow**2 - wide**2, 1 - narrow**2], 1e-14)

    mexican, u = ndl.NeedletBank.mexican(100, 1.5, p=2), ell * (ell + 1) / 1.5**12
    shape = u**2 * np.exp(-u)
    assert_close(mexican.windows[6] / mexican.windows[6].max(), shape / shape.max(), 1e-13)
    assert not mexican.is_tight
    assert_close((mexican.windows[:, 5:40] ** 2).sum(axis=0), np.ones(35), 0.01)

    merged = ndl.NeedletBank(100).merge_coarse(3)
    assert merged.is_tight and merged.j[0] == 3 and merged.ell_ranges[0].tolist() == [1, 15]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ndl.NeedletBank(100, 1.0), "above 1"),
        (lambda: ndl.NeedletBank(100, np.nan), "above 1"),
        (lambda: ndl.NeedletBank(100, 1.0000001), "raise B"),
        (lambda: ndl.NeedletBank(3000, 1.02), "raise B"),
        (lambda: ndl.NeedletBank(10**9), "limit"),
        (lambda: ndl.NeedletBank(20.5), "whole number"),
        (lambda: ndl.NeedletBank.cosine([10, 5]), "rise"),
        (lambda: ndl.NeedletBank.from_windows(np.ones(9)), "shape"),
        (lambda: ndl.NeedletBank.from_windows([[1, np.nan, 1]]), "NaN"),
        (lambda: ndl.NeedletBank(20).profile(2, [90.0]), "radians"),
    ],
)
def test_bad_banks(make, words):
    with pytest.raises(ValueError, match=words):
        make()
