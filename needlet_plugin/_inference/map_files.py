"""Simulations that are kept as files."""

import os
from collections.abc import Sequence
from typing import Any

from .._core.field_files import read_in_microkelvin
from .._core.observation import Observation
from .._io.fits_access import reading
from .._sphere.healpix import reorder
from .._support.types import Array, PathLike


class MapFiles:
    """Reads a simulation's file into maps for a field."""

    def __init__(self, field: Observation, unit: str | None) -> None:
        self.spin, self.nest, self.unit = field.spin, field.nest, unit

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
        maps = read_in_microkelvin(path, self.unit, spin=self.spin)[0].maps
        return [reorder(values, to_nest=True) for values in maps] if self.nest else maps
