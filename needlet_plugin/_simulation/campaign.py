"""A user's request for simulations: which they are, and where they run and are kept."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from .._core.observation import Observation
from .._model.sky import SkyModel
from .._support.limits import MAX_DRAWS, check_seed, whole_number
from .._support.streams import Stream, generator
from .._support.types import Array, PathLike, Progress, no_progress
from .._support.warn import warn
from .checkpoint import Checkpoint
from .engine import MIN_SIMULATIONS, Key, Measured, Worker, run_simulations
from .map_files import MapFiles


@dataclass(frozen=True, eq=False)
class ModelSkies:
    """Draws a model's skies by seed, as a user's simulator does."""

    model: SkyModel
    field: Observation
    seed: int

    def __call__(self, key: int) -> Array:
        rng = generator(self.seed, Stream.OWN_SKIES, key)
        return self.field.pixels.to_user(self.model.draw_maps(rng, self.field.nthreads))


@dataclass(frozen=True, eq=False)
class Campaign:
    """The arguments of a ``calibrate`` method."""

    n_sims: int | None
    simulator: Callable[[int], ArrayLike] | None
    files: Sequence[PathLike] | None
    reading: Mapping[str, Any]  # unit, column, hdu, ordering and flip_u
    seed: int
    executor: Executor | None
    checkpoint: PathLike | None
    progress: Progress | None

    def _source(self, default: ModelSkies) -> tuple[Any, Sequence[Key], dict[str, Any]]:
        """What gives the maps, the keys to give it, and how a checkpoint describes the two."""
        given = {k: v for k, v in self.reading.items() if v is not None and v is not False}
        if self.files is None:
            if given:
                warn(
                    f"{', '.join(given)} has no effect without files: a simulator returns "
                    "maps in the field's unit"
                )
            count, seed = (
                whole_number(self.n_sims, "n_sims", MIN_SIMULATIONS, MAX_DRAWS),
                check_seed(self.seed),
            )
            words: dict[str, Any] = {
                "simulations": "model" if self.simulator is None else "function",
                "first_seed": seed,
            }
            return self.simulator or default, range(seed, seed + count), words
        if self.simulator is not None or self.n_sims is not None:
            raise ValueError("files are the simulations: drop n_sims and simulator")
        words = {name: str(given[name]) if name in given else None for name in self.reading}
        reader = MapFiles(default.field, given.pop("unit", None), given)
        keys = reader.keys(self.files)
        whole_number(len(keys), "the number of files", MIN_SIMULATIONS, MAX_DRAWS)
        return reader, keys, words | {"simulations": "files", "first_seed": None}

    def run(
        self,
        default: ModelSkies,
        measure: Callable[[Observation], Measured],
        values: Mapping[str, Any],
        arrays: Mapping[str, Array | None],
    ) -> Measured:
        """Every simulation's measurements, which depend on these values and arrays."""
        source, keys, words = self._source(default)
        store = (
            None
            if self.checkpoint is None
            else Checkpoint(self.checkpoint, {**values, **words}, arrays)
        )
        worker = Worker(default.field, measure, source)
        return run_simulations(worker, keys, self.executor, store, self.progress or no_progress)
