"""The cache of costly results."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from needlet_plugin._support.cache import Cache

calls = []


def slow_square(x):
    calls.append(x)
    time.sleep(0.02)
    if x < 0:
        raise ValueError("negative")
    return x * x


def test_threads_that_ask_at_once_share_one_result():
    cache = Cache(2)
    calls.clear()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda x: cache(slow_square, x), [2, 3] * 4)) == [4, 9] * 4
    assert sorted(calls) == [2, 3]


def test_a_failure_is_not_kept_and_the_oldest_result_goes():
    cache = Cache(2)
    calls.clear()
    for _ in range(2):
        with pytest.raises(ValueError, match="negative"):
            cache(slow_square, -1)
    assert [cache(slow_square, x) for x in (1, 2, 1, 3, 1, 2)] == [1, 4, 1, 9, 1, 4]
    assert calls == [-1, -1, 1, 2, 3, 2]
