"""Shortcuts for many skies, against healpy."""

import healpy as hp
import numpy as np
import pytest
from helpers import assert_close, iqu

from needlet_plugin._sphere.dense import DenseTransform, from_dense, to_dense
from needlet_plugin._sphere.grids import gauss_grid, healpix_grid
from needlet_plugin._sphere.harmonics import synthesis
from needlet_plugin._sphere.healpix import image


@pytest.mark.parametrize("spin", [0, 2])
def test_matrix_transforms_match_ducc0s(spin):
    grid, rows = gauss_grid(44), np.s_[1:] if spin else np.s_[:1]
    alms = np.array([hp.map2alm(iqu(8, seed), lmax=20)[rows] for seed in range(3)])
    transform = DenseTransform(grid, np.ones(21), spin)
    tiles = list(transform.synthesis(to_dense(alms)))
    for found, expected in zip(
        tiles, transform.per_point(synthesis(alms, grid, 1, spin)), strict=True
    ):
        assert_close(found, expected.transpose(2, 1, 3, 0), 1e-5)
    assert_close(from_dense(transform.adjoint(tiles, 3)), alms, 1e-4)


@pytest.mark.parametrize("rows", [np.s_[:1], np.s_[1:]])
def test_the_images_of_a_sky_have_their_alms(rows):
    alm = hp.map2alm(iqu(8), lmax=12)
    for which in range(8):
        turned = alm.copy()
        maps, turned[rows] = image(hp.alm2map(alm, 8)[rows], alm[rows], healpix_grid(8), which)
        assert_close(maps, hp.alm2map(turned, 8)[rows], 1e-10)
