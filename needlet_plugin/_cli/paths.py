"""Paths on the command line: expanded once, and never written over if they are inputs."""

import argparse
import os
from pathlib import Path

from .._io.atomic import require_free


class InputPath(str):
    """A file that a command reads. A shell leaves the ~ of --mask=~/m.fits as it is."""

    def __new__(cls, text: str) -> "InputPath":
        return super().__new__(cls, os.path.expanduser(text))


def output_path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def require_writable(path: Path, args: argparse.Namespace) -> None:
    """Refuse a file that exists, unless that was allowed; and any input, by whatever name."""
    for value in vars(args).values():
        for source in value if isinstance(value, list) else [value]:
            if (
                isinstance(source, InputPath)
                and os.path.exists(source)
                and path.exists()
                and path.samefile(source)
            ):
                raise ValueError(f"{path} is one of the inputs: choose another --out")
    require_free(path, args.overwrite)
