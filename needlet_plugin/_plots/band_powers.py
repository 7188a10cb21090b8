"""Band powers beside their theory."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from .._bandpowers.chi_square import BandPowers
from .._drawing.axes import axes_or_new
from .._namaster.comparison import Comparison
from .._support.result import state_p


def plot_band_powers(
    sides: Mapping[str, BandPowers], spectrum: str | None, ax: Axes | None
) -> Axes:
    names = next(iter(sides.values())).spectra
    if (spectrum := spectrum or names[0]) not in names:
        raise ValueError(f"spectrum must be one of {names}, not {spectrum!r}")
    ax, row = axes_or_new(ax), names.index(spectrum)
    for k, (label, side) in enumerate(sides.items()):
        # Bands beyond the tested ones carry HEALPix's error over the beam, and would set the axes.
        tested = side.ell_eff[side.used.any(axis=0)]
        shown = (side.ell_eff >= 2) & (side.ell_eff <= (tested.max() if len(tested) else np.inf))
        ell = side.ell_eff[shown]
        to_dl = ell * (ell + 1) / (2 * np.pi)
        values, errors = (to_dl * table[row, shown] for table in (side.values, side.errors))
        ax.errorbar(ell, values, errors, fmt="os"[k % 2], color=f"C{k}", markersize=4, label=label)
        if side.theory is not None:
            theory = to_dl * side.theory[row, shown]
            ax.plot(ell, theory, "_:", color=f"C{k}", label="theory through its windows")
    ylabel = rf"$\ell(\ell+1)\,C_\ell^{{{spectrum}}}/2\pi$ at the effective $\ell$"
    ax.set(xscale="log", xlabel=r"multipole $\ell$", ylabel=ylabel)
    handles, labels = ax.get_legend_handles_labels()
    ax.legend(handles[::-1], labels[::-1], fontsize="small")
    return ax


def plot_comparison(comparison: Comparison, spectrum: str | None, ax: Axes | None) -> Axes:
    sides = {}
    for name, (side, seconds) in zip(
        ("needlets", r"pseudo-$C_\ell$"), comparison._sides().values(), strict=True
    ):
        fit = ""
        if side.pvalue is not None and (spectrum or side.spectra[0]) in side._tested():
            fit = rf"$\chi^2$ = {side.chi2:.3g} for {side.dof}, {state_p(side.pvalue)}, "
        sides[f"{name} ({fit}{seconds:.2g} s)"] = side
    return plot_band_powers(sides, spectrum, ax)
