"""The checkpoint of a run of simulations."""

import contextlib
import dataclasses
import hashlib
import json
import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._io.atomic import atomic_write
from .._support.types import Array, PathLike
from .map_files import MapFiles
from .simulations import Key
from .state import State
from .stored import setting_parts

_FILE_OPTIONS = ("column", "hdu", "ordering", "flip_u")
_FORMAT, _VERSION = "needlet_plugin checkpoint", 1


def _digest(array: Array | None) -> str | None:
    """Of single-precision values, which two machines' round-off leaves alike."""
    if array is None:
        return None
    return hashlib.sha256(np.ascontiguousarray(array, "<f4").data).hexdigest()[:16]


def _label(key: Key) -> str:
    """A file's label changes when the file does, so that it is measured again."""
    if isinstance(key, int):
        return str(key)
    status = os.stat(key)
    return f"{key}|{status.st_size}|{status.st_mtime_ns}"


class Checkpoint:
    """A line of settings, then a line for each finished simulation, appended as they come."""

    def __init__(self, path: PathLike, state: State, source: Any, seed: int) -> None:
        self._path = Path(path).expanduser()
        values, arrays = setting_parts(state.setting)
        for name in ("n_draws", "dtype", "fills", "coordinates"):
            del values[name]
        if state.setting.field.is_pure and state.setting.field.fills:
            values["fills"] = True
        settings = values | {name.lower(): _digest(array) for name, array in arrays.items()}
        settings.update(
            bank=_digest(state.setting.bank.windows),
            scales=[scale.j for scale in state.scales],
            simulations="model" if source is None else "function",
            first_seed=int(seed),
        )
        if isinstance(source, MapFiles):
            settings.update(simulations="files", unit=source.unit, first_seed=None)
            options = dataclasses.asdict(source.options).items()
            settings |= {
                k: None if v in (None, False) else str(v) for k, v in options if k in _FILE_OPTIONS
            }
        self._header = {"format": _FORMAT, "version": _VERSION, "settings": settings}

    def refuse(self, difference: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self._path} was made with other settings ({difference}): "
            "go back to those, or give another checkpoint file"
        )

    def _check_header(self, line: bytes) -> None:
        header = None
        with contextlib.suppress(ValueError):
            header = json.loads(line)
        if not isinstance(header, dict) or header.get("format") != _FORMAT:
            raise ValueError(f"{self._path} exists and is not a checkpoint: give another name")
        if header.get("version") != _VERSION:
            raise ValueError(f"{self._path} is a checkpoint of a newer release: upgrade to read it")
        ours, theirs = self._header["settings"], header.get("settings", {})
        assert isinstance(ours, dict)
        if differing := [name for name, value in ours.items() if theirs.get(name) != value]:
            raise self.refuse(", ".join(differing))

    def finished(self, keys: Sequence[Key]) -> dict[Key, Array]:
        if not self._path.exists() or not self._path.stat().st_size:
            with atomic_write(self._path, overwrite=True) as new:
                new.write(json.dumps(self._header).encode())
        wanted, done = {_label(key): key for key in keys}, {}
        with self._path.open("rb") as file:
            self._check_header(file.readline(2**16))
            for line in file:
                checksum, _, record = line.rstrip().partition(b" ")
                if checksum == b"%08x" % zlib.crc32(record) and record:  # else a kill cut it short
                    label, moments = json.loads(record)
                    if label in wanted:
                        done[wanted[label]] = np.array(moments)
        return done

    def add(self, results: dict[Key, Array]) -> None:
        with self._path.open("ab") as file:
            for key, moments in results.items():
                record = json.dumps([_label(key), moments.tolist()]).encode()
                file.write(b"\n%08x %s" % (zlib.crc32(record), record))
