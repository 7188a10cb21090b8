"""The results of tests."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from .._drawing.axes import axes_or_new, label_scales
from .._stats.results import FitResult, ScaleResult, SupTest
from .._support.result import state_p
from .._support.types import Array


def _title(ax: Axes, result: ScaleResult) -> None:
    ax.set_title(f"{result._title().split(':')[0]}: {state_p(result.pvalue, result.pvalue_floor)}")
    label_scales(ax, result.j, result.ell_ranges)


def plot_ratio(fit: FitResult, ax: Axes | None) -> Axes:
    ax = axes_or_new(ax)
    ax.axhline(1, color="0.4", linewidth=1)
    ax.errorbar(fit.j, fit.ratio, fit.error, fmt="o", markersize=4, capsize=3)
    ax.set_ylabel("power / model")
    _title(ax, fit)
    return ax


def plot_z(result: ScaleResult, series: Mapping[str, Array], ax: Axes | None) -> Axes:
    ax = axes_or_new(ax)
    ax.axhspan(-2, 2, color="0.92", label="$|z| < 2$")
    ax.axhline(0, color="0.4", linewidth=1)
    for k, (name, z) in enumerate(series.items()):
        ax.plot(result.j + 0.12 * (k - (len(series) - 1) / 2), z, "os"[k % 2], label=name)
    low, high = ax.get_ylim()
    ax.set(ylabel="$z$", ylim=(min(low, -4), max(high, 4)))
    ax.legend(fontsize="small")
    _title(ax, result)
    return ax


def plot_paths(tests: Mapping[str, SupTest], ax: Axes | None) -> Axes:
    """Walks over the same scales, with the levels that true skies pass 5% and 1% of the time."""
    ax, first = axes_or_new(ax), next(iter(tests.values()))
    r = np.arange(len(first.j) + 1) / len(first.j)
    for name, test in tests.items():
        label = f"{name}: {state_p(test.pvalue, test.pvalue_floor)}"
        ax.plot(r, np.r_[0, test.path], "o-", markersize=4, label=label)
    levels = {
        "5%": (first.threshold(0.05), "--"),
        "1%": (first.threshold(0.01), "-"),
        "5%, Brownian limit": (first.threshold(0.05, brownian=True), ":"),
    }
    for label, (level, style) in levels.items():
        ax.axhline(level, color="0.4", linewidth=1, linestyle=style, label=label)
        ax.axhline(-level, color="0.4", linewidth=1, linestyle=style)
    ax.set_xticks(r, ["", *map(str, first.j)])
    ax.set(xlabel="last scale $j$ in the sum", ylabel="$W_J$", title="Sup test")
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax
