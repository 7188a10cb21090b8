"""Maps in the Mollweide projection, on ordinary axes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._support.types import Array
from .axes import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _project(values: Array, nest: bool) -> Array:
    """An image of the map, NaN outside the sphere."""
    import healpy as hp

    nside = hp.npix2nside(len(values))
    image = hp.projector.MollweideProj(xsize=1000).projmap(
        values.astype(np.float64), lambda x, y, z: hp.vec2pix(nside, x, y, z, nest=nest)
    )
    return np.where(np.isfinite(image), image, np.nan)


def draw_sky(
    ax: Axes | None, values: Array, kept: Array | None, *, nest: bool, centre: float, label: str
) -> Axes:
    """Colours are symmetric about `centre`. Pixels that are not `kept` are grey."""
    ax, image = axes_or_new(ax), _project(values, nest)
    cut = np.zeros(image.shape, bool) if kept is None else _project(kept, nest) == 0
    shown = image[np.isfinite(image) & ~cut]
    reach = np.quantile(np.abs(shown - centre), 0.999) if shown.size else 1.0
    frame: dict[str, Any] = {"origin": "lower", "extent": (-2, 2, -1, 1)}
    image[cut] = centre
    picture = ax.imshow(image, cmap="RdBu_r", vmin=centre - reach, vmax=centre + reach, **frame)
    ax.imshow(np.where(cut, 0.6, np.nan), cmap="gray", vmin=0, vmax=1, **frame)
    ax.figure.colorbar(picture, ax=ax, orientation="horizontal", shrink=0.6, pad=0.03, label=label)
    ax.set_axis_off()
    return ax
