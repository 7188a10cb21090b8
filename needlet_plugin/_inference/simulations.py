"""Running full simulations through an estimator, on any executor."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from .._sky.scales import Scale
from .._sky.setting import Setting
from .._support.streams import Stream
from .._support.types import Array, Progress
from .calibration import BASE_ORDER
from .state import State, measure

MIN_SIMULATIONS = 40

#: A simulation's seed, or its file.
Key: TypeAlias = int | str


class SimulationError(RuntimeError):
    """A simulation failed. The message names its seed or its file."""


class Store(Protocol):
    """Where finished simulations are kept."""

    def finished(self, keys: Sequence[Key]) -> dict[Key, Array]: ...

    def add(self, results: dict[Key, Array]) -> None: ...

    def refuse(self, difference: str) -> ValueError: ...


@dataclass(frozen=True, eq=False)
class Worker:
    """Measures simulations. It is sent to the executor, so `source` must pickle."""

    setting: Setting
    scales: tuple[Scale, ...]
    source: Callable[[Any], Any] | None  # None draws from the model

    def moments(self, key: Key) -> Array:
        setting, template = self.setting, self.setting.field
        if self.source is None:
            rng = setting.rng(Stream.OWN_SKIES, int(key))
            maps = template.ordered(setting.model.draw_maps(rng, template.nthreads))
        else:
            maps = self.source(key)
        alm = setting.alm_of(template.with_maps(maps))
        return measure(self.scales, alm, BASE_ORDER, template.nthreads)

    def __call__(self, keys: Sequence[Key]) -> tuple[dict[Key, Array], str | None]:
        """The moments of these simulations, up to the first that fails; and how that failed."""
        results = {}
        for key in keys:
            try:
                results[key] = self.moments(key)
            except (Exception, SystemExit) as error:
                which = f"with seed {key}" if isinstance(key, int) else f"in {key}"
                return results, f"the simulation {which} failed: {type(error).__name__}: {error}"
        return results, None


def run_simulations(
    state: State,
    source: Callable[[Any], Any] | None,
    keys: Sequence[Key],
    executor: Executor | None,
    store: Store | None,
    progress: Progress,
) -> Array:
    """The moments of every simulation, in the order of `keys`, however they were shared out."""
    worker = Worker(state.setting, state.scales, source)
    done = {} if store is None else store.finished(keys)
    if store is not None and done:
        # No name or digest sees all that a function depends on, but its output does.
        key, known = next(iter(done.items()))
        again, failure = worker([key])
        if failure:
            raise SimulationError(failure)
        if not np.allclose(again[key], known, rtol=1e-4, atol=1e-6):
            raise store.refuse(f"simulation {key} now gives another sky")
    progress("simulations", len(done), len(keys))
    for results, failure in _batches(worker, [k for k in keys if k not in done], executor):
        if store is not None:
            store.add(results)
        if failure:
            raise SimulationError(failure)
        done |= results
        progress("simulations", len(done), len(keys))
    return np.array([done[key] for key in keys])


def _batches(
    worker: Worker, keys: list[Key], executor: Executor | None
) -> Iterator[tuple[dict[Key, Array], str | None]]:
    if executor is None:
        yield from (worker([key]) for key in keys)
        return
    size = int(np.clip(len(keys) // 200, 1, 25))  # each task carries a copy of the worker
    futures = []
    try:
        futures += [executor.submit(worker, keys[i : i + size]) for i in range(0, len(keys), size)]
        yield from (future.result() for future in as_completed(futures))
    except BrokenExecutor as error:
        raise SimulationError(
            "a worker process died, most often for lack of memory or by a crash in the simulator: "
            "use fewer workers, and a checkpoint to keep what has finished"
        ) from error
    finally:
        for future in futures:
            future.cancel()
