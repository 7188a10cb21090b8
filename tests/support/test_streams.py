import pickle

import numpy as np
from scipy import stats

from needlet_plugin._support.streams import Stream, generator


def test_the_quick_normals_are_normal_and_independent():
    values = generator(0, Stream.DRAWS).standard_normal((3, 1_000_001), np.float32).astype(float)
    assert stats.kstest(values.ravel(), "norm").pvalue > 0.01
    assert stats.binomtest(int((np.abs(values) > 4).sum()), values.size, 6.334e-5).pvalue > 0.01
    for power in (values.ravel(), values.ravel() ** 2):  # at every lag, and so within each pair
        spectrum = np.abs(np.fft.rfft((power - power.mean()) / power.std(), 2**22)) ** 2
        assert np.abs(np.fft.irfft(spectrum)[1:]).max() < 6 * values.size**0.5


def test_a_generator_gives_a_worker_the_same_numbers():
    rng = generator(1, Stream.BIAS, 2)
    theirs = pickle.loads(pickle.dumps(rng)).standard_normal(9, np.float32)
    np.testing.assert_array_equal(theirs, rng.standard_normal(9, np.float32))
