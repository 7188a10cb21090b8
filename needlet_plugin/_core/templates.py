"""Deprojection: fitting maps of contaminants to the masked sky, and subtracting them."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from .._sphere.arrays import all_ordinary, plain_maps
from .._sphere.pixelisation import Pixelisation
from .._support.cache import fingerprint
from .._support.types import Array
from .mask import Mask

_TOLERANCE = 1e-10  # combinations of templates that are fainter than this repeat the others


class Templates:
    """Templates of shape (n_templates, 1 or 2, npix), under one mask."""

    def __init__(
        self, maps: Array, mask: Mask, remove_dipole: bool, inverse: Array | None = None
    ) -> None:
        """An `inverse` that is given is NaMaster's, which ranks the templates in its own way."""
        self.weights, self._areas = mask.values, mask.pixels.areas
        self.maps = np.where(self.weights > 0, maps, 0)
        if not all_ordinary(self.maps):
            raise ValueError(
                "a template is missing, NaN or infinite where the mask is not 0: "
                "mask those pixels, or give them a value"
            )
        sizes = np.sqrt([(np.square(t * self.weights) * self._areas).sum() for t in self.maps])
        sizes = np.where(sizes > 0, sizes, 1)  # so that no template's unit decides if it counts
        for template in self.maps if remove_dipole else ():
            weighted = mask.weighting().without_dipole(template * self.weights, mask.nthreads)
            np.divide(weighted, self.weights, out=template, where=self.weights > 0)
        overlaps = np.array([self._overlaps(t * self.weights) for t in self.maps])
        values, vectors = np.linalg.eigh(overlaps / np.outer(sizes, sizes))
        kept = values > _TOLERANCE
        #: The inverse of the integrals of the products of two masked templates.
        self.inverse = (
            inverse
            if inverse is not None
            else ((vectors[:, kept] / values[kept]) @ vectors[:, kept].T / np.outer(sizes, sizes))
        )

    @functools.cached_property
    def fingerprint(self) -> bytes:
        return fingerprint(self.maps, self.inverse)

    def _overlaps(self, weighted: Array) -> Array:
        return np.einsum("tcp,cp->t", self.maps, weighted * self.weights * self._areas)

    def deproject(self, weighted: Array, unweighted: Array | None = None) -> None:
        """Subtract the best fit from masked maps in place, and from the same maps unweighted."""
        fit = np.einsum("t,tcp->cp", self.inverse @ self._overlaps(weighted), self.maps)
        if unweighted is not None:
            unweighted -= fit
        weighted -= fit * self.weights

    def matches(self, other: Templates) -> bool:
        return self is other or (
            self.maps.shape == other.maps.shape
            and all(
                np.abs(a - b).max() <= 1e-5 * np.abs(a).max()
                for a, b in zip(self.maps, other.maps, strict=True)
            )
        )


def plain_templates(templates: Any, n_modes: int, pixels: Pixelisation) -> Array:
    """A user's templates as new maps, for a field with this many on these pixels."""
    shape, car = (n_modes, *pixels.shape), pixels if len(pixels.shape) > 1 else None
    bare = np.ndim(templates[0]) < len(pixels.shape)
    rows = [] if bare else [plain_maps(one, np.float64, car) for one in templates]
    if not rows or any(row.shape != shape for row in rows):
        raise ValueError(
            f"templates must have shape (n_templates, {str(shape)[1:]}, as in NaMaster: "
            "pass [[t1], [t2]] for spin 0 and [[q1, u1], [q2, u2]] for spin 2, on the map's pixels"
        )
    return np.array(rows)


def without_weights(maps: Array, weights: Array | None) -> Array:
    """Masked maps over their mask, in place."""
    return maps if weights is None else np.divide(maps, weights, out=maps, where=weights > 0)
