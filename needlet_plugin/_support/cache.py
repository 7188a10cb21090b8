"""The one cache for costly results, and the fingerprints by which it knows them."""

import dataclasses
import functools
import hashlib
import threading
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

Kept = TypeVar("Kept")


def _feed(update: Callable[[Any], None], thing: Any) -> None:
    if own := getattr(thing, "fingerprint", None) or getattr(thing, "_fingerprint", None):
        update(own)
    elif isinstance(thing, np.ndarray):
        update(f"{thing.dtype.str}{thing.shape}".encode())
        repeated = thing.strides == (0,)  # one number that stands for a map
        update(np.ascontiguousarray(thing[:1] if repeated else thing).data)
    elif isinstance(thing, Mapping | list | tuple):
        update(b"[")
        for part in thing.items() if isinstance(thing, Mapping) else thing:
            _feed(update, part)
        update(b"]")
    elif dataclasses.is_dataclass(thing):
        _feed(update, _parts(thing))
    elif thing is None or isinstance(thing, str | int | float | np.generic | np.dtype):
        update(f"{thing!r},".encode())
    else:
        raise TypeError(f"{type(thing).__name__} has no fingerprint")


def _parts(thing: Any) -> list[Any]:
    return [getattr(thing, field.name) for field in dataclasses.fields(thing) if field.compare]


def fingerprint(*things: Any) -> bytes:
    """A digest of arrays, plain values, and any containers or dataclasses of them."""
    found = hashlib.sha256()
    _feed(found.update, things)
    return found.digest()


class Fingerprinted:
    """A frozen dataclass whose fingerprint, of all its fields, is computed once."""

    @functools.cached_property
    def fingerprint(self) -> bytes:
        return fingerprint(*_parts(self))


class _Entry:
    def __init__(self) -> None:
        self.lock, self.value = threading.Lock(), None


class Cache:
    """``cache(function, *arguments)`` keeps the last `size` results of each function.

    The key is the fingerprint of every argument but the object that owns the cache. So nothing
    can be left out of a key, and no result depends on what was asked for before. Threads that
    ask for one result at once wait for the first.
    """

    def __init__(self, size: int) -> None:
        self._size, self._kept = size, dict[str, dict[bytes, Any]]()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self._size,)

    def __call__(self, function: Callable[..., Kept], *arguments: Any) -> Kept:
        name = f"{function.__module__}.{function.__qualname__}"
        assert "<" not in name, "what a closure holds would not be in the key"
        given = getattr(function, "__self__", None), *arguments
        key = fingerprint(*(one for one in given if getattr(one, "cache", None) is not self))
        entry = self._newest(name, key, _Entry())
        with entry.lock:
            if entry.value is None:
                entry.value = function(*arguments)
        self._newest(name, key, entry)  # the function may itself have asked for others
        return entry.value

    def _newest(self, name: str, key: bytes, default: _Entry) -> Any:
        with self._lock:
            kept = self._kept.setdefault(name, {})
            kept[key] = entry = kept.pop(key, default)
            for old in list(kept)[: -self._size]:
                del kept[old]
            return entry
