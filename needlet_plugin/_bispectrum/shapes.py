"""Bispectra that are sums of products f(l1) g(l2) h(l3), averaged over the six orders of l."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from .._core.spectra import by_multipole
from .._model.primordial import PrimordialTables
from .._support.limits import MAX_SHAPES, whole_number
from .._support.types import Array

#: Each term is a coefficient for each row, and three arrays of shape (n_rows, lmax+1).
Terms: TypeAlias = list[tuple[Array, Array, Array, Array]]

# In alpha, gamma, delta and beta, which are 0 to 3: the factors of each primordial shape.
_PRIMORDIAL = {
    "local": {(0, 3, 3): 3},
    "equilateral": {(0, 3, 3): -9, (2, 2, 2): -6, (3, 1, 2): 18},
    "orthogonal": {(0, 3, 3): -27, (2, 2, 2): -24, (3, 1, 2): 54},
}
SHAPES = (*_PRIMORDIAL, "point_sources", "quadratic", "lensing")


def is_primordial(name: str) -> bool:
    return name in _PRIMORDIAL


def named_terms(name: str, cl: Array, tables: PrimordialTables) -> Terms:
    """A shape that is known by name, for a sky with the spectrum `cl`."""
    lmax, one, flat = len(cl) - 1, np.ones(1), np.ones((1, len(cl)))
    if name in _PRIMORDIAL:
        radial = tables.radial(lmax)
        return [
            (1.2 * factor * tables.radial_weights, radial[f], radial[g], radial[h])
            for (f, g, h), factor in _PRIMORDIAL[name].items()
        ]
    if name == "point_sources":
        return [(one, flat, flat, flat)]
    if name == "quadratic":
        return [(6 * one, cl[None], cl[None], flat)]
    # Lensing moves the CMB at l3 by the potential at l2, which the ISW effect puts in the map too.
    eigenvalues = np.arange(lmax + 1.0) * np.arange(1, lmax + 2)
    cross, sky = tables.potential_cross(lmax)[None], cl[None]
    return [
        (3 * one, flat, eigenvalues * cross, sky),
        (3 * one, flat, cross, eigenvalues * sky),
        (-3 * one, eigenvalues * flat, cross, sky),
    ]


def own_terms(name: str, given: Any, lmax: int) -> Terms:
    """A user's (f, g, h), or list of them."""
    terms = [given] if len(given) and np.ndim(given[0][0]) == 0 else given
    if not len(terms) or any(
        len(term) != 3 or any(np.ndim(f) != 1 for f in term) for term in terms
    ):
        raise ValueError(
            f"the shape {name!r} must be (f, g, h), three arrays over l, or a list of such terms"
        )
    f, g, h = (
        by_multipole([term[k] for term in terms], f"the shape {name!r}", lmax) for k in range(3)
    )
    return [(np.ones(len(terms)), f, g, h)]


def listed_shapes(shapes: Any) -> dict[str, Any]:
    """From what a user asks for, each name with its own terms, or with None if it is known."""
    found: dict[str, Any] = {}
    for shape in [shapes] if isinstance(shapes, str | Mapping) else shapes:
        if isinstance(shape, Mapping):
            new = {str(name): terms for name, terms in shape.items()}
        elif isinstance(shape, str) and shape in SHAPES:
            new = {shape: None}
        else:
            raise ValueError(
                f"a shape is one of {', '.join(SHAPES)}, or your own as {{'name': (f, g, h)}}; "
                f"not {str(shape)[:40]!r}"
            )
        if set(new) & set(found):
            raise ValueError(
                f"the shape {min(set(new) & set(found))!r} is listed twice: list each once"
            )
        found |= new
    whole_number(len(found), "the number of shapes", 0, MAX_SHAPES)
    if not found:
        raise ValueError(f"name a shape to fit: one of {', '.join(SHAPES)}")
    return found
