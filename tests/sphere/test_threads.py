"""Tasks that share the cores."""

import threading

import pytest

from needlet_plugin._sphere.threads import ordered_map


@pytest.mark.parametrize(("small", "lanes", "threads"), [(True, 3, 1), (False, 2, 3)])
def test_tasks_run_side_by_side_and_come_back_in_order(small, lanes, threads):
    together, names = threading.Barrier(lanes, timeout=60), set()

    def task(item, nthreads):
        together.wait()
        names.add(threading.current_thread().name)
        return item, nthreads

    results = list(ordered_map(task, range(12), 3, small=small, overlap=True))
    assert results == [(item, threads) for item in range(12)] and len(names) == lanes
