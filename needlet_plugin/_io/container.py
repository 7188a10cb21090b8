"""The FITS container of every stored object: arrays, settings and a digest of it all."""

import contextlib
import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._support.limits import check_memory
from .._support.types import Array, PathLike
from .._support.version import VERSION
from .atomic import atomic_write
from .fits_access import open_fits, reading

#: The version that this release writes, for each kind of file. It reads all the earlier ones.
VERSIONS = {
    "coefficients": 2,
    "estimator": 4,
    "workspace": 4,
    "bispectrum": 3,
    "ilc": 2,
    "noise": 1,
    "summary": 1,
}

_BLOCK = 2880


def _digest_block(digest: str) -> bytes:
    """The last HDU, byte for byte: an empty image whose header holds the digest."""
    numbers = {"BITPIX": 8, "NAXIS": 0, "PCOUNT": 0, "GCOUNT": 1}
    cards = ["XTENSION= 'IMAGE   '", *(f"{k:8}= {v:20}" for k, v in numbers.items())]
    cards += ["EXTNAME = 'DIGEST  '", f"SHA256  = '{digest}'", "END"]
    return "".join(card.ljust(80) for card in cards).ljust(_BLOCK).encode("ascii")


class Writer:
    """Writes one HDU at a time, so that no more than one need be in memory."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._digest = file, hashlib.sha256()
        self.arrays: dict[str, dict[str, Any]] = {}

    def add_hdu(self, hdu: Any, big_endian: Array | None = None) -> None:
        hdu.add_checksum(when="FITS checksum")
        data = b"" if big_endian is None else big_endian.reshape(-1).view(np.uint8).data
        for part in (hdu.header.tostring().encode("ascii"), data, bytes(-len(data) % _BLOCK)):
            self._file.write(part)
            self._digest.update(part)

    def add(self, name: str, array: Array | None) -> None:
        """An image HDU. Complex numbers get a last axis of 2, and booleans become bytes."""
        from astropy.io import fits

        if array is None:
            return
        self.arrays[name] = {"dtype": array.dtype.name, "shape": list(array.shape)}
        if array.dtype.kind == "c":
            array = np.stack([array.real, array.imag], axis=-1)
        stored = np.uint8 if array.dtype == bool else array.dtype.newbyteorder(">")
        data = np.ascontiguousarray(array, stored) if array.size else None
        self.add_hdu(fits.ImageHDU(data, name=name), data)

    def finish(self, settings: Mapping[str, Any]) -> None:
        text = json.dumps({**settings, "arrays": self.arrays}, allow_nan=False)
        self.add("SETTINGS", np.frombuffer(text.encode("ascii"), np.uint8))
        self._file.write(_digest_block(self._digest.hexdigest()))


@contextlib.contextmanager
def writing(
    path: PathLike, kind: str, overwrite: bool, version: int | None = None
) -> Iterator[tuple[Writer, dict[str, Any]]]:
    """A writer, and the settings to fill in. The file appears only once it is whole."""
    from astropy.io import fits

    settings: dict[str, Any] = {}
    with atomic_write(path, overwrite) as file:
        writer, primary = Writer(file), fits.PrimaryHDU()
        primary.header["CREATOR"] = f"needlet_plugin {VERSION}"
        primary.header["NDLKIND"] = kind, "what the file holds"
        primary.header["NDLVERS"] = version or VERSIONS[kind], "format version"
        writer.add_hdu(primary)
        yield writer, settings
        writer.finish(settings)


class Stored:
    """A verified file's settings and arrays."""

    def __init__(self, hdus: Any) -> None:
        self.hdus = hdus
        self.settings: dict[str, Any] = json.loads(hdus["SETTINGS"].data.tobytes())

    def __getitem__(self, name: str) -> Array:
        entry, data = self.settings["arrays"][name], self.hdus[name].data
        if data is None:
            return np.zeros(entry["shape"], entry["dtype"])
        if entry["dtype"].startswith("complex"):
            data = data[..., 0] + 1j * data[..., 1]
        return np.array(data, entry["dtype"]).reshape(entry["shape"])

    def get(self, name: str) -> Array | None:
        return self[name] if name in self.settings["arrays"] else None


def _verify(path: Path) -> None:
    digest, left = hashlib.sha256(), path.stat().st_size - _BLOCK
    with path.open("rb") as file:
        while left > 0 and (chunk := file.read(min(left, 2**22))):
            digest.update(chunk)
            left -= len(chunk)
        last = file.read()
    if last != _digest_block(digest.hexdigest()):
        state = "has been altered" if b"EXTNAME = 'DIGEST" in last else "is truncated or compressed"
        raise ValueError(f"it {state}, so its checksum fails: restore it, or compute it again")


@contextlib.contextmanager
def opening(path: PathLike, kind: str) -> Iterator[Stored]:
    with reading(path) as file, open_fits(file) as hdus:
        found, version = hdus[0].header.get("NDLKIND"), hdus[0].header.get("NDLVERS")
        if found is None or not isinstance(version, int):
            raise ValueError(f"it was not written by needlet_plugin: give a stored {kind} file")
        if version > (known := VERSIONS.get(found, 0)):
            raise ValueError(
                f"it has format version {version}, newer than the {known} that this "
                "release reads: upgrade needlet_plugin"
            )
        check_memory(file.stat().st_size, "loading it", "use a machine with more memory")
        _verify(file)
        if found != kind:
            raise ValueError(f"it holds {found}, not {kind}: load it with that class's from_file")
        yield Stored(hdus)


def kind_of(path: PathLike) -> str | None:
    """What a stored file holds; None for any other file."""
    with reading(path) as file, file.open("rb") as stream:
        found = re.search(rb"NDLKIND = '(\w+)", stream.read(_BLOCK))
    return found[1].decode() if found else None
