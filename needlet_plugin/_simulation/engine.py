"""Running full simulations through an estimator, on any executor."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from .._core.observation import Observation
from .._support.types import Array, Progress

MIN_SIMULATIONS = 40

#: A simulation's seed, or its file.
Key: TypeAlias = int | str
#: What is measured on a sky, by name.
Measured: TypeAlias = dict[str, Array]


class SimulationError(RuntimeError):
    """A simulation failed. The message names its seed or its file."""


class Store(Protocol):
    """Where finished simulations are kept."""

    def finished(self, keys: Sequence[Key]) -> dict[Key, Measured]: ...

    def add(self, results: dict[Key, Measured]) -> None: ...

    def refuse(self, difference: str) -> ValueError: ...


@dataclass(frozen=True, eq=False)
class Worker:
    """Measures simulations. It is sent to the executor, so its parts must pickle."""

    field: Observation
    measure: Callable[[Observation], Measured]
    source: Callable[[Any], Any]  # from a key to maps in the field's ordering

    def __call__(self, keys: Sequence[Key]) -> tuple[dict[Key, Measured], str | None]:
        """These simulations' measurements, up to the first that fails; and how that failed."""
        results = {}
        for key in keys:
            try:
                results[key] = self.measure(self.field.with_maps(self.source(key)))
            except (Exception, SystemExit) as error:
                which = f"with seed {key}" if isinstance(key, int) else f"in {key}"
                return results, f"the simulation {which} failed: {type(error).__name__}: {error}"
        return results, None


def run_simulations(
    worker: Worker,
    keys: Sequence[Key],
    executor: Executor | None,
    store: Store | None,
    progress: Progress,
) -> Measured:
    """The measurements of every simulation, in the order of `keys`, however they were shared
    out."""
    done = {} if store is None else store.finished(keys)
    if store is not None and done:
        # No name or digest sees all that a function depends on, but its output does.
        key, known = next(iter(done.items()))
        again, failure = worker([key])
        if failure:
            raise SimulationError(failure)
        first = next(iter(known))
        if not np.allclose(
            again[key][first], known[first], rtol=1e-4, atol=1e-4 * np.abs(known[first]).mean()
        ):
            raise store.refuse(f"simulation {key} now gives another sky")
    progress("simulations", len(done), len(keys))
    for results, failure in _batches(worker, [k for k in keys if k not in done], executor):
        if store is not None:
            store.add(results)
        if failure:
            raise SimulationError(failure)
        done |= results
        progress("simulations", len(done), len(keys))
    # A checkpoint from an earlier release may lack some of them.
    shared = [name for name in done[keys[0]] if all(name in done[key] for key in keys)]
    measured = {name: np.array([done[key][name] for key in keys]) for name in shared}
    if len(np.unique(measured[shared[0]], axis=0)) < len(keys):
        raise ValueError(
            "some simulations repeat one another: each seed or file must give another sky"
        )
    return measured


def _batches(
    worker: Worker, keys: list[Key], executor: Executor | None
) -> Iterator[tuple[dict[Key, Measured], str | None]]:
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
