"""Writing a file so that its old self stays whole until the new one is."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from .._support.types import PathLike


def require_free(path: PathLike, overwrite: bool) -> Path:
    """The path to write to, if writing there loses nothing that was not given up."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is not a regular file: give the name of a file")
    if target.exists() and not overwrite:
        raise FileExistsError(
            f"{path} exists: choose another name, or overwrite=True (--overwrite)"
        )
    return target


@contextlib.contextmanager
def atomic_write(path: PathLike, overwrite: bool) -> Iterator[BinaryIO]:
    target = require_free(path, overwrite)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"the folder of {path} does not exist: make it first")
    partial = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.part")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        replace(partial, require_free(target, overwrite))
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(partial)):
            raise
        words = f"{target.name} could not be written ({error.strerror})"
        raise type(error)(error.errno, f"{words}: make room, or choose another folder") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def replace(new: Path, target: Path) -> None:
    """The new file takes the old one's place and its permissions."""
    if target.exists():
        shutil.copymode(target, new)
    os.replace(new, target)
