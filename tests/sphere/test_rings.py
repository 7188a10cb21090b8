"""Transforms whose like rings take their Fourier step together, against ducc0's own."""

import ducc0
import numpy as np
import pytest
from helpers import assert_close

from needlet_plugin._sphere import grids, harmonics
from needlet_plugin._sphere.alm import random_alm


def drawn_grid(rng):
    """Runs of rings of any length, odd ones too, some of which start off longitude 0."""
    counts = rng.integers(1, 60, 5)
    nphi = rng.integers(3, 70, 5).repeat(counts)
    phi0 = rng.choice([0, 0.3, -2], len(nphi)) * rng.integers(0, 2, 5).repeat(counts)
    theta = np.sort(rng.uniform(0.01, 3.13, len(nphi)))
    return grids.Grid(theta, nphi, phi0, rng.uniform(0.5, 1, len(nphi)))


@pytest.mark.parametrize("seed", range(24))
def test_any_rings_and_orders(monkeypatch, seed):
    monkeypatch.setattr(harmonics, "_STEPPED_POINTS", (0, 0))
    rng = np.random.default_rng(seed)
    grid = [drawn_grid(rng), grids.healpix_grid(16), grids.gauss_grid(150)][seed % 3]
    lmax, spin = int(rng.integers(2, 100)), int(rng.integers(3))
    kind, tolerance = [(np.complex64, 1e-5), (complex, 1e-12)][seed % 2]
    alms = random_alm(np.ones((1 + bool(spin), lmax + 1)), rng, 2).astype(kind)
    plan = {"lmax": lmax, "spin": spin, **grid.ducc_arguments}
    maps = ducc0.sht.synthesis(alm=alms, **plan)
    assert_close(harmonics.synthesis(alms, grid, 1, spin), maps, tolerance)
    rings = np.arange(len(grid.theta)) % 40 > 5
    found = harmonics.synthesis(alms, grid, 1, spin, rings)
    assert_close(found, maps * grid.per_point(rings), tolerance)
    weighted = maps * grid.per_point(grid.area).astype(maps.dtype)
    expected = ducc0.sht.adjoint_synthesis(map=weighted, **plan)
    assert_close(harmonics.adjoint(maps, grid, lmax, 1, spin), expected, tolerance)


def test_a_large_masked_map_on_threads():
    grid, rng = grids.healpix_grid(512), np.random.default_rng(0)
    alm, plan = random_alm(np.ones((1, 41)), rng, 1)[0], {"lmax": 40, "spin": 0}
    maps = harmonics.synthesis(alm, grid, 2)
    assert_close(maps, ducc0.sht.synthesis(alm=alm, **plan, **grid.ducc_arguments), 1e-5)
    maps[:, 1_400_000:1_700_000] = 0
    expected = ducc0.sht.adjoint_synthesis(map=maps, **plan, **grid.ducc_arguments)
    assert_close(harmonics.adjoint(maps, grid, 40, 2, weighted=False), expected, 1e-5)
