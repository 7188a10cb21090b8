"""The package's one warning class."""

import sys
import warnings
from types import FrameType


class NeedletWarning(UserWarning):
    """The work went on, but its input looks wrong or its result needs care."""


def warn(message: str) -> None:
    """Issue a `NeedletWarning` that points at the user's own line."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("needlet_plugin", "functools")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, NeedletWarning, stacklevel=level)
