"""A cubic spline. Importing SciPy's takes a tenth of a small bispectrum's time."""

import numpy as np

from .types import Array


def spline_matrix(knots: Array, points: Array) -> Array:
    """From values at a few hundred `knots`, at most, to the not-a-knot spline at `points`."""
    steps, unit, n = np.diff(knots)[:, None], np.eye(len(knots)), len(knots)
    left, right, slopes = steps[:-1], steps[1:], np.diff(unit, axis=0) / steps
    smooth = left * unit[:-2] + 2 * (left + right) * unit[1:-1] + right * unit[2:]
    changes = np.diff(slopes, axis=0)
    bends = np.linalg.solve(np.r_[smooth, changes[[0, -1]]], np.r_[changes, np.zeros((2, n))])
    k = np.clip(np.searchsorted(knots, points) - 1, 0, n - 2)
    t = (points - knots[k])[:, None] / steps[k]
    curved = ((1 - t) ** 3 - 1 + t) * bends[k] + (t**3 - t) * bends[k + 1]
    return (1 - t) * unit[k] + t * unit[k + 1] + curved * steps[k] ** 2
