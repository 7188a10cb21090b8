"""What all figures share."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._support.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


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
