"""The correction of a variance from a few skies, and the doubt that is stated for it."""

import numpy as np
import pytest

from needlet_plugin._bispectrum.null import variance_factor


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
