"""What a fit of a dipole modulation finds."""

from dataclasses import dataclass
from typing import Any

from .._drawing.axes import COLOURS, legend_below
from .._support.result import Result, state_p
from .._support.types import Array, Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModulationFit(Result):
    """The best-fitting dipole modulation. After a scan, it is that of the most significant lmax.

    `plot` draws the amplitude against lmax.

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
    notes : tuple of str
    """

    amplitude: float
    error: float
    chance_amplitude: float
    lon_deg: float
    lat_deg: float
    pvalue: float
    lmin: int
    lmax: int
    lmaxes: Array
    amplitudes: Array
    errors: Array
    chance_amplitudes: Array
    pvalues: Array
    mode: str
    notes: tuple[str, ...]
    pvalue_floor: float = 1e-3

    def _title(self) -> str:
        return f"Dipole modulation ({self.mode}), from l = {self.lmin}"

    def _columns(self) -> dict[str, Any]:
        columns = self.lmaxes, self.amplitudes, self.errors, self.chance_amplitudes, self.pvalues
        return dict(
            zip(("lmax", "amplitude", "error", "by_chance", "pvalue"), columns, strict=True)
        )

    def _meta(self) -> dict[str, Any]:
        names = "mode amplitude error lon_deg lat_deg lmin lmax pvalue pvalue_floor"
        return {name: getattr(self, name) for name in names.split()} | {"notes": list(self.notes)}

    def _footer(self) -> list[str]:
        scan = ", allowing for the scan" * (len(self.lmaxes) > 1)
        return [
            f"To l = {self.lmax}: A = {self.amplitude:.3g} towards ({self.lon_deg:.0f}, "
            f"{self.lat_deg:.0f}) deg, where a sky with none gives {self.chance_amplitude:.3g} on "
            f"average; {state_p(self.pvalue, self.pvalue_floor)}{scan}.",
            *self.notes,
        ]

    def _draw(self, ax: Axes) -> Axes:
        ax.plot(self.lmaxes, self.chance_amplitudes, "_--", color="0.4", label="by chance")
        ax.errorbar(
            self.lmaxes, self.amplitudes, self.errors, fmt="o", color=COLOURS[0], label="map"
        )
        title = f"Dipole modulation ({self.mode}): {state_p(self.pvalue, self.pvalue_floor)}"
        ax.set(xlabel=r"$\ell_\mathrm{max}$", ylabel="amplitude", title=title, ylim=(0, None))
        legend_below(ax)
        return ax
