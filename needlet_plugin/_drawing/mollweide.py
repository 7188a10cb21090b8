"""The Mollweide projection, as healpy draws it: x from -2 to 2 with east to the left, and y from
-1 to 1."""

import functools

import numpy as np

from .._sphere.healpix import nside_of, pixels_at_angles
from .._support.types import Array

_HEIGHT = 500  # of an image, in pixels


def _sine_of_latitude(y: Array) -> Array:
    return (np.arcsin(y) + y * np.sqrt(1 - y**2)) * 2 / np.pi


def to_plane(lon_deg: Array | float, lat_deg: Array | float) -> tuple[Array, Array]:
    table = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 2001))
    y = np.interp(np.radians(lat_deg), np.arcsin(_sine_of_latitude(table).clip(-1, 1)), table)
    return (180 - (np.asarray(lon_deg) + 180) % 360) / 90 * np.sqrt(1 - y**2), y


@functools.lru_cache(maxsize=2)
def _pixels(nside: int, nest: bool) -> tuple[Array, Array]:
    """Which points of the image lie on the sphere, and their pixels."""
    x, y = np.linspace(-2, 2, 2 * _HEIGHT), np.linspace(-1, 1, _HEIGHT)
    phi = -np.pi / 2 * x / np.sqrt(1 - y**2 + 1e-30)[:, None]
    inside = np.abs(phi) <= np.pi
    theta = np.arccos(_sine_of_latitude(y).clip(-1, 1)).repeat(inside.sum(axis=1))
    return inside, pixels_at_angles(nside, nest, theta, phi[inside])


def project(values: Array, nest: bool) -> Array:
    """An image of a HEALPix map, NaN outside the sphere."""
    inside, pixels = _pixels(nside_of(len(values), "the map"), nest)
    image = np.full(inside.shape, np.nan)
    image[inside] = values[pixels]
    return np.where(np.isfinite(image), image, np.nan)
