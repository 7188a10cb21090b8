"""Directions on the sphere, as unit vectors on the last axis."""

import numpy as np

from .._support.types import Array


def lonlat_of(vectors: Array) -> Array:
    """Longitude and latitude in degrees, on the last axis."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x) % (2 * np.pi), np.arcsin(np.clip(z, -1, 1))], -1))


def angles_of(vectors: Array) -> tuple[Array, Array]:
    """Colatitude and longitude in radians. The vectors may have any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.arctan2(np.hypot(x, y), z), np.arctan2(y, x) % (2 * np.pi)


def vectors_of(theta: Array, phi: Array) -> Array:
    return np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1)


def tangent_axes(vectors: Array) -> Array:
    """The unit vectors to the south and to the east, shape (..., 2, 3)."""
    theta, phi = angles_of(vectors)
    return np.stack(
        [vectors_of(theta + np.pi / 2, phi), vectors_of(0 * phi + np.pi / 2, phi + np.pi / 2)], -2
    )
