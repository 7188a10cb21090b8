"""Directions on the sphere, as unit vectors on the last axis."""

import numpy as np

from .._support.types import Array


def lonlat_of(vectors: Array) -> Array:
    """Longitude and latitude in degrees, on the last axis."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x) % (2 * np.pi), np.arcsin(np.clip(z, -1, 1))], -1))
