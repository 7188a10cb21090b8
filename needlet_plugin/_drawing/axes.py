"""What all figures share."""

from typing import Any

from .._support.types import Array, Axes

#: Colours that stay distinct for colour-blind readers: the palette of Okabe and Ito.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def label_scales(ax: Axes, j: Array, ell_ranges: Array) -> None:
    """Tick each scale, with its multipoles if there is room."""
    if len(j) <= 9:
        labels = [f"{k}\n{low}–{high}" for k, (low, high) in zip(j, ell_ranges, strict=True)]
        ax.set_xticks(j, labels, fontsize="small")
        ax.set_xlabel(r"scale $j$ and its multipoles $\ell$")
    else:
        ax.set_xticks(j[:: 1 + len(j) // 16])
        ax.set_xlabel(r"scale $j$")
    ax.set_xticks([], minor=True)
    ax.set_xlim(j[0] - 0.5, j[-1] + 0.5)


def legend_below(ax: Axes, columns: int = 3) -> None:
    """A legend under the axis label, where it can hide no data."""
    from matplotlib.transforms import ScaledTranslation

    below = ax.transAxes + ScaledTranslation(0, -0.62, ax.figure.dpi_scale_trans)
    place: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": below,
    }
    ax.legend(ncols=columns, fontsize="small", frameon=False, **place)
