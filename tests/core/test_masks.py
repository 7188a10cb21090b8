"""Apodising masks, and masks and maps that only look wrong."""

import healpy as hp
import numpy as np
import pytest
from helpers import assert_close, sky
from skies import galactic_cut, latitude, vectors

import needlet_plugin as ndl


@pytest.mark.parametrize("apotype", ["C1", "C2", "Smooth"])
@pytest.mark.parametrize(("nside", "degrees"), [(32, 7.0), (64, 2.0)])
def test_apodization_matches_namaster(nmt, apotype, nside, degrees):
    mask = galactic_cut(nside, 10, 12, 3.0) * (2 + vectors(nside)[0]) * (latitude(nside) < 86)
    found = ndl.mask_apodization(mask, degrees, apotype)
    assert_close(found, nmt.mask_apodization(mask, degrees, apotype), 1e-6)
    nested = ndl.mask_apodization(hp.reorder(mask, r2n=True), degrees, apotype, nest=True)
    assert_close(hp.reorder(nested, n2r=True), found, 1e-12)


def test_apodization_follows_its_formula_and_refuses_radians():
    kept = np.arange(3072) != 1500
    x = np.linalg.norm(vectors(16).T - vectors(16)[:, 1500], axis=1) / (2 * np.sin(np.radians(10)))
    assert_close(
        ndl.mask_apodization(kept, 20, "C2"), np.sin(np.pi / 2 * np.minimum(x, 1)) ** 2, 1e-12
    )
    with pytest.raises(ValueError, match="in degrees"):
        ndl.mask_apodization(kept, 0.1)


def test_a_smoothed_mask_is_clipped_unless_it_rings_deeply():
    smooth = hp.smoothing(galactic_cut(32, 20), np.radians(3))
    with pytest.warns(ndl.NeedletWarning, match="rings down to"):
        found = ndl.NeedletField(smooth, sky(32)).get_mask()
    assert found.min() == 0 and np.abs(found - smooth).max() <= -smooth.min()
    with pytest.raises(ValueError, match="ringing"):
        ndl.NeedletField(hp.smoothing(galactic_cut(32, 20), 0.0, lmax=40), sky(32))


def test_zeros_of_counts_are_values_unless_they_lie_in_patches():
    overdensity = np.random.default_rng(0).poisson(4, 12288) / 4 - 1
    assert ndl.NeedletField(None, overdensity).get_mask().all()
    with pytest.warns(ndl.NeedletWarning, match="exactly zero"):
        ndl.NeedletField(None, overdensity * galactic_cut(32, 30))
