"""Filling against Laplace's equation, solved directly."""

import healpy as hp
import numpy as np
import pytest
from helpers import assert_close, iqu, sky
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve
from skies import galactic_cut, latitude, planck_spectra, vectors

import needlet_plugin as ndl


def laplace(mask, values):
    hidden = np.flatnonzero(mask == 0)
    around = hp.get_all_neighbours(hp.get_nside(mask), hidden).T
    weights = (around >= 0) / (around >= 0).sum(axis=1, keepdims=True)
    rows = np.repeat(np.arange(len(hidden)), 8)
    mean = sparse.csc_array(
        (weights.ravel(), (rows, abs(around).ravel())), (len(hidden), len(mask))
    )
    filled = values * mask
    filled[hidden] = spsolve(sparse.eye(len(hidden), format="csc") - mean[:, hidden], mean @ filled)
    return filled


@pytest.mark.parametrize(("nside", "tolerance"), [(16, 1e-4), (48, 0.05), (64, 0.05)])
def test_filling_solves_laplaces_equation(nside, tolerance):
    mask, values = galactic_cut(nside, 20, 100, 3.0), sky(nside)
    filled = ndl.fill_mask(mask, values)
    assert (filled - laplace(mask, values))[mask == 0].std() < tolerance * values.std()
    np.testing.assert_array_equal(filled[mask > 0], values[mask > 0])


@given(st.integers(0, 99), st.sampled_from([4, 12, 32]), st.floats(0.02, 0.98), st.booleans())
def test_filling_is_linear_and_reads_nothing_hidden(seed, nside, share, polarised):
    rng = np.random.default_rng(seed)
    height = rng.normal(size=3) @ vectors(nside) + 0.1 * rng.normal(size=12 * nside**2)
    mask = height >= np.quantile(height, share)
    a, b = rng.normal(size=(2, 1 + polarised, len(mask)))
    total = ndl.fill_mask(mask, np.where(mask, a + 2 * b, np.nan))
    assert_close(total, ndl.fill_mask(mask, a) + 2 * ndl.fill_mask(mask, b), 1e-9)
    assert_close(ndl.fill_mask(mask, np.ones(len(mask))), np.ones(len(mask)), 1e-3)


def test_polarisation_is_carried_across_a_pole():
    qu, mask = iqu(32, lmax=3)[1:], np.abs(latitude(32)) < 78
    assert_close(ndl.fill_mask(mask, qu), qu, 0.1)
    nested = ndl.fill_mask(hp.reorder(mask, r2n=True), hp.reorder(qu, r2n=True), nest=True)
    assert_close(hp.reorder(nested, n2r=True), ndl.fill_mask(mask, qu), 1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::needlet_plugin.NeedletWarning")
def test_little_e_is_left_in_pure_b(nmt):
    beam, cl = hp.gauss_beam(np.radians(2), 191), planck_spectra(191) * [[1], [1], [0], [1]]
    mask = nmt.mask_apodization(galactic_cut(64, 20), 5, "C2")
    field = ndl.NeedletField(mask, None, spin=2, beam=beam, purify_b=True)
    np.random.seed(0)
    skies = (field.with_maps(hp.synfast(cl * beam**2, 64, new=True)[1:]) for _ in range(10))
    pcl = np.mean([ndl.compute_coupled_cell(one, one) for one in skies], axis=0)
    workspace = ndl.NeedletWorkspace.from_fields(field, field, ndl.NeedletBank(191))
    at_5, at_10 = workspace.decouple_cell(pcl)[3, 2:4] / 2e-6  # lensing's level
    assert at_5 < 3 and at_10 < 0.5
