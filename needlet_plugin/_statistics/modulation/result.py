"""The result of a fit of a dipole modulation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._drawing.axes import COLOURS, legend_below
from ..._drawing.sky import draw_footprint, mark_direction
from ..._support.result import Test, axes_or_new
from ..._support.types import Array, Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModulationFit(Test):
    """The best-fitting dipole modulation. After a scan, it is that of the most significant lmax.

    Attributes
    ----------
    amplitude, error : float
        A, and the scatter of each of its three components.
    chance_amplitude : float
        The mean amplitude of skies that have none. An amplitude is never negative.
    lon_deg, lat_deg : float
        The direction of most power, in the map's coordinates.
    pvalue : float
        Of there being no modulation. It allows for any scan.
    lmin, lmax : int
    lmaxes, amplitudes, errors, chance_amplitudes, pvalues : arrays
        The same for each lmax alone.
    mode : str
    """

    amplitude: float
    error: float
    chance_amplitude: float
    lon_deg: float
    lat_deg: float
    lmin: int
    lmax: int
    lmaxes: Array
    amplitudes: Array
    errors: Array
    chance_amplitudes: Array
    pvalues: Array
    mode: str
    _footprint: Array

    def _title(self) -> str:
        return f"Dipole modulation ({self.mode}), from l = {self.lmin}"

    def _columns(self) -> dict[str, Any]:
        columns = self.lmaxes, self.amplitudes, self.errors, self.chance_amplitudes, self.pvalues
        return dict(
            zip(("lmax", "amplitude", "error", "by_chance", "pvalue"), columns, strict=True)
        )

    def _meta(self) -> dict[str, Any]:
        names = "mode amplitude error lon_deg lat_deg lmin lmax"
        return {name: getattr(self, name) for name in names.split()} | super()._meta()

    def _footer(self) -> list[str]:
        scan = ", allowing for the scan" * (len(self.lmaxes) > 1)
        return [
            f"To l = {self.lmax}: A = {self.amplitude:.3g} towards ({self.lon_deg:.0f}, "
            f"{self.lat_deg:.0f}) deg, where a sky with none gives {self.chance_amplitude:.3g} on "
            f"average; {self._stated()}{scan}.",
        ]

    def plot(self, ax: Axes | None = None, *, scan: bool | None = None) -> Axes:
        """Draw the direction on the sky, in a circle of about its 68% uncertainty.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        scan : bool, optional
            Draw the amplitude against lmax instead, as is done by default after a scan.

        Returns
        -------
        matplotlib.axes.Axes
        """
        title = f"Dipole modulation ({self.mode}): {self._stated()}"
        if not (len(self.lmaxes) > 1 if scan is None else scan):
            ax, radius = (
                draw_footprint(ax, self._footprint, zoom=False),
                self.error / self.amplitude,
            )
            mark_direction(ax, self.lon_deg, self.lat_deg, np.arctan(1.5 * radius))
            chance = f"{self.chance_amplitude:.2g} by chance"
            ax.set_title(f"{title}\nthe brighter side: A = {self.amplitude:.2g}, and {chance}")
            return ax
        ax = axes_or_new(ax)
        ax.plot(self.lmaxes, self.chance_amplitudes, "_--", color="0.4", label="by chance")
        ax.errorbar(
            self.lmaxes, self.amplitudes, self.errors, fmt="o", color=COLOURS[0], label="map"
        )
        ax.set(xlabel=r"$\ell_\mathrm{max}$", ylabel="amplitude", title=title, ylim=(0, None))
        legend_below(ax)
        return ax
