"""The correction of a variance from a few skies, and the doubt that is stated for it."""

import numpy as np
import pytest

from needlet_plugin._bispectrum.calibration import variance_factor


@pytest.mark.parametrize(("dof", "n_further"), [(200, 0), (9, 0), (9, 440)])
def test_the_stated_doubt_is_the_scatter_of_the_variance(dof, n_further):
    """1,000 statistics with Student's tails and variance 2, which share little with controls."""
    rng = np.random.default_rng(dof)
    control, own = rng.normal(size=(2, 160 + n_further, 1000))
    size = np.sqrt(2 * (dof - 2) / rng.chisquare(dof, own.shape))
    seen = (0.5 * control + 0.75**0.5 * own) * size
    further = [seen[160:]] * bool(n_further)
    factor, doubt = variance_factor(seen[:160], control[:160], *further)
    assert abs(factor.mean() / 2 - 1) < 0.04
    assert abs(np.sqrt(np.mean(doubt**2)) / np.log(factor).std() - 1) < 0.1


def test_a_clear_excess_of_variance_is_not_shrunk_towards_the_formula():
    control, own = np.random.default_rng(0).normal(size=(2, 160, 1000))
    seen = 1.4**0.5 * (0.98 * control + (1 - 0.98**2) ** 0.5 * own)
    assert variance_factor(seen, control)[0].mean() == pytest.approx(1.4, rel=0.015)
