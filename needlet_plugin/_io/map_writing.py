"""Writing HEALPix maps as healpy reads them."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._sphere.healpix import nside_of
from .._support.types import Array, PathLike
from .._support.version import VERSION
from .atomic import atomic_write


def healpix_table(
    maps: Mapping[str, Array], name: str, nest: bool, coordinates: str | None
) -> tuple[Any, Array]:
    """A FITS table with a column for each map, and its big-endian rows."""
    from astropy.io import fits

    npix = len(next(iter(maps.values())))
    rows = np.empty(
        npix, [(column, values.dtype.newbyteorder(">")) for column, values in maps.items()]
    )
    for column, values in maps.items():
        rows[column] = values
    hdu = fits.BinTableHDU(rows, name=name)
    hdu.header.update(
        PIXTYPE="HEALPIX",
        ORDERING="NESTED" if nest else "RING",
        NSIDE=nside_of(npix, "the map"),
        FIRSTPIX=0,
        LASTPIX=npix - 1,
        INDXSCHM="IMPLICIT",
        OBJECT="FULLSKY",
    )
    if coordinates:
        hdu.header["COORDSYS"] = {"Galactic": "G", "ecliptic": "E"}.get(coordinates, "C")
    return hdu, rows


def write_maps(
    maps: Mapping[str, Array],
    coordinates: str | None,
    unit: str,
    path: PathLike,
    *,
    overwrite: bool,
    record: Sequence[Any] = (),
) -> None:
    """RING maps, and any further HDUs that describe them, in a file that appears when whole."""
    from astropy.io import fits

    hdu, content = healpix_table(maps, "MAPS", False, coordinates)[0], io.BytesIO()
    for column in hdu.columns if unit else ():
        column.unit = unit.replace("µ", "u").replace("μ", "u")
    if "U_STOKES" in maps:
        hdu.header.update(POLAR=True, POLCCONV="COSMO")
    primary = fits.PrimaryHDU()
    primary.header.update(CREATOR=f"needlet_plugin {VERSION}", NDLFIELD=bool(record))
    fits.HDUList([primary, hdu, *record]).writeto(content)
    with atomic_write(path, overwrite) as file:
        file.write(content.getbuffer())
