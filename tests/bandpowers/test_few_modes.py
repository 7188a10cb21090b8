"""The chi-square of bands that each have too few modes to be normal."""

import numpy as np
import pytest

from needlet_plugin._bandpowers import model_test


@pytest.mark.parametrize("modes", [[3, 8], [4, 5, 6], [2, 2, 3, 9]])
def test_false_alarms_hold_for_means_of_a_few_squares(modes):
    modes, rng = np.array([modes], float), np.random.default_rng(0)
    chosen, labels = modes > 0, np.arange(modes.size)
    used, caveats = model_test.settle_range(chosen, chosen, modes, ["TT"], labels, "j")
    assert used.all() and not any(caveat.invalidates for caveat in caveats)
    options = np.diag(2 / modes[0]), used, np.ones(modes.shape), None, None, modes
    validity = {"flags": np.full(modes.shape, ""), "covariance": "given"}
    pvalues = np.array(
        [
            model_test.tested_band_powers(["TT"], labels, values, *options, **validity).pvalue
            for values in rng.chisquare(modes, (3000, *modes.shape)) / modes
        ]
    )
    assert 0.03 < np.mean(pvalues < 0.05) < 0.07 and np.mean(pvalues < 0.01) < 0.02


def test_bands_with_under_ten_modes_in_all_are_not_valid():
    modes = np.array([[3.0, 5.0]])
    caveats = model_test.settle_range(modes > 0, modes > 0, modes, ["TT"], np.arange(2), "j")[1]
    assert [caveat.code for caveat in caveats if caveat.invalidates] == ["few_modes"]
