"""Writing maps as healpy and pixell read them."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._sphere.car import Car
from .._sphere.healpix import nside_of
from .._sphere.pixelisation import Pixelisation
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


def car_image(maps: Array, pixels: Any, name: str | None) -> tuple[Any, Array]:
    """A FITS image of maps in the user's layout, and its big-endian data. With no `name` it is the
    primary one."""
    from astropy.io import fits

    data = np.ascontiguousarray(maps, maps.dtype.newbyteorder(">"))
    header = pixels.geometry.wcs().to_header()
    return fits.ImageHDU(data, header, name) if name else fits.PrimaryHDU(data, header), data


def write_maps(
    maps: Mapping[str, Array],
    pixels: Pixelisation,
    coordinates: str | None,
    unit: str,
    path: PathLike,
    *,
    overwrite: bool,
    record: Sequence[Any] = (),
) -> None:
    """Maps in the grid's order, and any further HDUs that describe them, in a file that appears
    when whole."""
    from astropy.io import fits

    unit, content = unit.replace("µ", "u").replace("μ", "u"), io.BytesIO()
    if isinstance(pixels, Car):
        images = pixels.to_user(np.array(list(maps.values())))
        hdus = [car_image(images if len(maps) > 1 else images[0], pixels, None)[0]]
        hdus[0].header.update({"BUNIT": unit} if unit else {})
    else:
        hdus = [fits.PrimaryHDU(), healpix_table(maps, "MAPS", False, coordinates)[0]]
        for column in hdus[1].columns if unit else ():
            column.unit = unit
    if "U_STOKES" in maps:
        hdus[-1].header.update(POLAR=True, POLCCONV="COSMO")
    hdus[0].header.update(CREATOR=f"needlet_plugin {VERSION}", NDLFIELD=bool(record))
    fits.HDUList([*hdus, *record]).writeto(content)
    with atomic_write(path, overwrite) as file:
        file.write(content.getbuffer())
