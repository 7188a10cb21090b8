"""A user's own simulations, which every statistic takes in the same way."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.observation import Observation
from .._core.splits import observe_any, unmixed
from .._model.sky import SkyModel
from .._support.limits import MAX_DRAWS, whole_number
from .._support.streams import Stream, generator
from .._support.types import Array, PathLike
from .._support.warn import warn
from .checkpoint import Checkpoint, Label, Measured, is_earlier
from .engine import Engine, SimulationError
from .map_files import MapFiles

MIN_SIMULATIONS = 40
_READING = ("unit", "column", "hdu", "ordering", "flip_u")


def _model_skies(model: SkyModel, seed: int, key: int) -> Any:
    """Draws a model's skies by seed, as a user's simulator does."""
    rng, threads = generator(seed, Stream.OWN_SKIES, key), model.fields[0].nthreads
    if len(model.fields) > 1:
        raise ValueError("give a simulator or files, or drop n_sims")
    maps, weights = model.draw(rng, threads), model.field.split_weights
    if weights is None or not model.uses_splits:
        return model.field.pixels.to_user(maps)
    differences = [model.without_signal().draw(rng, threads) for _ in weights[1:]]
    return [model.field.pixels.to_user(one) for one in unmixed(weights, [maps, *differences])]


def _measured(
    fields: Sequence[Observation], source: Any, measure: Any, key: Label, _: int
) -> Measured:
    try:
        maps = source(key)
        if len(fields) > 1 and len(maps) != len(fields):
            raise ValueError(f"it must give a list with the maps of each of {len(fields)} fields")
        return measure(*map(observe_any, fields, maps if len(fields) > 1 else [maps]))
    except (Exception, SystemExit) as error:
        which = f"with seed {key}" if isinstance(key, int) else f"in {', '.join(key)}"
        raise SimulationError(
            f"the simulation {which} failed: {type(error).__name__}: {error}"
        ) from error


@dataclass(frozen=True, eq=False)
class Campaign:
    """The arguments of `NeedletEstimator.calibrate` that name the skies and their checkpoint."""

    n_sims: int | None = None
    simulator: Callable[[int], ArrayLike] | None = None
    files: Sequence[Any] | None = None
    checkpoint: PathLike | None = None
    unit: str | None = None
    column: Any = None
    hdu: Any = None
    ordering: str | None = None
    flip_u: bool = False

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Campaign | None:
        """From a call's further keywords; None if they ask for nothing."""
        if unknown := set(options) - {field.name for field in dataclasses.fields(cls)}:
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        return cls(**options) if any(v is not None for v in options.values()) else None

    @property
    def resumes_earlier_release(self) -> bool:
        return self.checkpoint is not None and is_earlier(self.checkpoint)

    def _source(
        self, model: SkyModel, seed: int, first: int
    ) -> tuple[Any, Sequence[Label], dict[str, Any]]:
        """What gives the maps, the keys to give it, and how a checkpoint describes the two."""
        given = {k: v for k in _READING if (v := getattr(self, k)) is not None and v is not False}
        if self.files is None:
            if given:
                warn(
                    f"{', '.join(given)} has no effect without files: a simulator returns "
                    "maps in the field's unit"
                )
            count = whole_number(self.n_sims, "n_sims", MIN_SIMULATIONS, MAX_DRAWS)
            words: dict[str, Any] = {
                "simulations": "function" if self.simulator else "model",
                "first_seed": first,
            }
            source = self.simulator or functools.partial(_model_skies, model, seed)
            return source, range(first, first + count), words
        if self.simulator is not None or self.n_sims is not None:
            raise ValueError("files are the simulations: drop n_sims and simulator")
        words = {name: str(given[name]) if name in given else None for name in _READING}
        reader = MapFiles(model.fields, given.pop("unit", None), given)
        keys = reader.keys(self.files)
        whole_number(len(keys), "the number of files", MIN_SIMULATIONS, MAX_DRAWS)
        return reader, keys, words | {"simulations": "files", "first_seed": None}

    def run(
        self,
        engine: Engine,
        model: SkyModel,
        measure: Callable[..., Measured],
        values: Mapping[str, Any],
        arrays: Mapping[str, Array | None],
    ) -> Measured:
        """What `measure` gives for the model's fields, with each simulation's maps in turn.

        The engine's seed is the first simulation's. The values and arrays are all that the
        measurements depend on, and the values' "seed" is that of the model's own skies.
        """
        source, keys, words = self._source(model, values.get("seed", 0), engine.seed)
        task = functools.partial(_measured, model.fields, source, measure)
        store = (
            None
            if self.checkpoint is None
            else Checkpoint(self.checkpoint, {**values, **words}, arrays)
        )
        done = {} if store is None else store.finished(keys, lambda key: task(key, engine.nthreads))
        engine.report("simulations", len(done), len(keys))
        left = [key for key in keys if key not in done]
        for k, result in enumerate(
            engine.run(task, left, "simulations", range(len(done), len(keys)))
        ):
            done[left[k]] = result
            if store is not None:
                store.add(left[k], result)
        # A checkpoint of version 1 holds the first measurement alone.
        shared = [name for name in done[keys[0]] if all(name in done[key] for key in keys)]
        measured = {name: np.array([done[key][name] for key in keys]) for name in shared}
        if len(np.unique(measured[shared[0]], axis=0)) < len(keys):
            raise ValueError(
                "some simulations repeat one another: each seed or file must give another sky"
            )
        return measured
