import numpy as np
import pytest
from helpers import assert_close
from scipy.interpolate import CubicSpline

from needlet_plugin._support.spline import spline_matrix


@pytest.mark.parametrize("count", [4, 9, 150])
def test_the_spline_is_scipys(count):
    rng = np.random.default_rng(count)
    knots, values = np.cumsum(rng.integers(1, 50, count)).astype(float), rng.normal(size=count)
    points = np.arange(knots[0] - 1, knots[-1] + 2)
    assert_close(spline_matrix(knots, points) @ values, CubicSpline(knots, values)(points), 1e-10)
