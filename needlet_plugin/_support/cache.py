"""Keeping the last few costly results."""

import hashlib
from typing import Any

import numpy as np

_REMEMBERED = 16


def digest(*arrays: Any) -> bytes:
    found = hashlib.sha256()
    for array in arrays:
        found.update(repr(np.shape(array)).encode())
        found.update(b"" if array is None else np.ascontiguousarray(array, float).data)
    return found.digest()


class Memory(dict[bytes, Any]):
    """The last few results, by a digest of what they came from."""

    def keep(self, key: bytes, value: Any) -> Any:
        self[key] = value
        for old in list(self)[:-_REMEMBERED]:
            self.pop(old, None)
        return value
