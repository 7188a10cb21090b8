"""Spherical needlets for healpy and NaMaster scripts.

The names in ``__all__`` are the public interface. The folders are private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from ._support.version import VERSION

__version__ = VERSION

if TYPE_CHECKING:
    from ._public import *  # noqa: F403
else:  # nothing is loaded until it is used, so that the command's help comes at once

    def __getattr__(name: str) -> object:
        if name == "__all__" or not name.startswith("_"):
            public = _import_module("._public", __name__)
            globals().update({key: getattr(public, key) for key in ["__all__", *public.__all__]})
            if name in globals():
                return globals()[name]
            raise _import_module("._bandpowers.lacking", __name__).lacking(__name__, name)
        raise AttributeError(f"{__name__} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
