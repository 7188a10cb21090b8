"""Simulations that are kept as files."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from .._core.field_files import read_in_microkelvin
from .._core.observation import Observation
from .._io.fits_access import reading
from .._io.map_layout import MapOptions
from .._io.maps import require_same_frame
from .._support.types import Array, PathLike


class MapFiles:
    """Reads a simulation's file into maps for a field."""

    def __init__(self, field: Observation, unit: str | None, options: Mapping[str, Any]) -> None:
        self.field, self.unit = field, unit
        self.options = MapOptions("simulation", nside=field.pixels.settings()["nside"], **options)

    def keys(self, files: Sequence[PathLike]) -> list[str]:
        if isinstance(files, str | os.PathLike):
            raise ValueError("files must be a list of paths, such as sorted(glob.glob(...))")
        paths = []
        for path in files:
            with reading(path) as file:
                paths.append(str(file.resolve()))
        if len(set(paths)) < len(paths):
            raise ValueError("a file is listed twice among the simulations: list each once")
        return paths

    def __call__(self, path: Any) -> list[Array]:
        file = read_in_microkelvin(path, self.unit, self.options, self.field.spin)[0]
        require_same_frame(self.field.coordinates, file, "this simulation")
        return [self.field.pixels.to_user(values) for values in file.maps]
