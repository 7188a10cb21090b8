"""A bank's windows."""

import numpy as np
from matplotlib.axes import Axes

from .._core.bank import NeedletBank
from .axes import axes_or_new


def plot_windows(bank: NeedletBank, ax: Axes | None) -> Axes:
    ax, ell, squares = axes_or_new(ax), np.arange(1, bank.lmax + 1), bank.windows[:, 1:] ** 2
    for j, square in zip(bank.j, squares, strict=True):
        (line,) = ax.plot(ell, square)
        if len(bank) <= 24:
            peak = ell[square.argmax()], square.max()
            colour = line.get_color()
            ax.annotate(str(j), peak, (0, 4), textcoords="offset points", ha="center", color=colour)
    ax.plot(ell, squares.sum(axis=0), ":", color="0.3", label="sum")
    ax.set(xscale="log", xlabel=r"multipole $\ell$", ylabel=r"$b_j^2(\ell)$")
    ax.set(title="Needlet windows, by scale $j$", ylim=(0, 1.25 * squares.sum(axis=0).max()))
    ax.legend(loc="upper right")
    return ax
