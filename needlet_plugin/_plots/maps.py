"""Maps in the Mollweide projection, on ordinary axes."""

from typing import Any

import healpy as hp
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .._core.transform import NeedletCoefficients
from .._sphere.healpix import UNSEEN
from .._support.types import Array
from .axes import axes_or_new


def _project(values: Array, nest: bool) -> Array:
    """An image of the map, NaN outside the sphere."""
    nside = hp.npix2nside(len(values))
    image = hp.projector.MollweideProj(xsize=1000).projmap(
        values.astype(np.float64), lambda x, y, z: hp.vec2pix(nside, x, y, z, nest=nest)
    )
    return np.where(np.isfinite(image), image, np.nan)


def _draw(ax: Axes | None, image: Array, cut: Array, centre: float, label: str) -> Axes:
    """Colours are symmetric about `centre`, and set by the pixels that are not `cut`."""
    ax, shown = axes_or_new(ax), image[np.isfinite(image) & ~cut]
    reach = np.quantile(np.abs(shown - centre), 0.999) if shown.size else 1.0
    frame: dict[str, Any] = {"origin": "lower", "extent": (-2, 2, -1, 1)}
    picture = ax.imshow(image, cmap="RdBu_r", vmin=centre - reach, vmax=centre + reach, **frame)
    ax.imshow(np.where(cut, 0.6, np.nan), cmap="gray", vmin=0, vmax=1, **frame)
    ax.figure.colorbar(picture, ax=ax, orientation="horizontal", shrink=0.6, pad=0.03, label=label)
    ax.set_axis_off()
    return ax


def plot_coefficients(
    coefficients: NeedletCoefficients, j: int, ax: Axes | None, kept: ArrayLike | None, mode: str
) -> Axes:
    values = coefficients.filtered(j)
    if coefficients.spin:
        if mode not in ("E", "B"):
            raise ValueError(f"mode must be 'E' or 'B', not {mode!r}")
        values = values["EB".index(mode)]
    image = _project(values, coefficients.nest)
    cut = np.zeros(image.shape, bool)
    if kept is not None:
        cut = _project(np.asarray(kept), coefficients.nest) == 0
    ax = _draw(ax, image, cut, 0.0, "filtered map, in the map's unit")
    low, high = coefficients.bank.ell_ranges[coefficients.bank._index(j)]
    name = f"{mode}, scale" if coefficients.spin else "Scale"
    grey = "; grey points are not tested" * bool(cut.any())
    ax.set_title(rf"{name} $j$ = {j} ($\ell$ = {low}–{high}){grey}")
    return ax


def plot_local_power(power: Array, nest: bool, title: str, ax: Axes | None) -> Axes:
    image = _project(power, nest)
    cut = image < UNSEEN / 2
    ax = _draw(ax, np.where(cut, 1, image), cut, 1.0, "local power over its mean")
    ax.set_title(f"Local power ({title})")
    return ax
