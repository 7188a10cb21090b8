"""Distances from a mask's edge."""

import numpy as np
import pytest
from skies import vectors

from needlet_plugin._sphere.healpix_pixels import Healpix


@pytest.mark.parametrize("seed", range(10))
def test_the_pixels_near_an_edge_are_those_of_a_full_search(seed):
    rng, points = np.random.default_rng(seed), vectors(16).T
    centres = points[np.r_[0, rng.integers(len(points), size=1 + seed**2)]]
    kept = (points @ centres.T).max(axis=1) < np.cos(rng.uniform(0.03, 0.2))
    reach, among = rng.uniform(0.05, 0.9), rng.random(len(points)) < 0.7
    chords = np.sqrt(np.maximum(2 - 2 * (points @ points[~kept].T).max(axis=1), 0))
    near, found = map(
        np.concatenate, zip(*Healpix(16).near_edge(kept, reach, 1, among), strict=True)
    )
    np.testing.assert_array_equal(
        near, np.flatnonzero(kept & among & (chords < 2 * np.sin(reach / 2)))
    )
    np.testing.assert_allclose(found, chords[near], atol=1e-12)
