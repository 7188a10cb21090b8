"""What the tests return."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._drawing.axes import axes_or_new, label_scales
from .._inference import walk
from .._sky.kept_points import describe_left_out
from .._support.result import Result, format_p, state_p
from .._support.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SupTest(Result):
    """The largest excursion of the walk W that sums the z of independent scales.

    Attributes
    ----------
    j : array
        The scales summed: every second one, or fewer if their windows overlap.
    path : array
        The partial sums of z, over the root of the number of terms.
    statistic : float
        The largest ``abs(path)``.
    pvalue : float
        From the exact law of a Gaussian walk of that many steps.
    brownian_pvalue : float
        From the paper's Brownian limit, which is too large for so few steps.
    pvalue_floor : float
        Below this, `pvalue` rests on fitted tails.
    """

    j: Array
    path: Array
    statistic: float
    pvalue: float
    brownian_pvalue: float
    pvalue_floor: float

    @classmethod
    def _of(cls, j: Array, z: Array, floor: float) -> SupTest:
        path = np.cumsum(z) / math.sqrt(len(z))
        top = float(np.abs(path).max())
        return cls(
            j=j,
            path=path,
            statistic=top,
            pvalue=walk.walk_pvalue(top, len(z)),
            brownian_pvalue=walk.brownian_pvalue(top),
            pvalue_floor=floor,
        )

    def threshold(self, alpha: float = 0.05, *, brownian: bool = False) -> float:
        """The level that a true sky's path passes with probability `alpha`."""
        return walk.threshold(alpha, None if brownian else len(self.j))

    def _title(self) -> str:
        return "Sup test"

    def _columns(self) -> dict[str, Any]:
        return {"j": self.j, "r": np.arange(1, len(self.j) + 1) / len(self.j), "W": self.path}

    def _meta(self) -> dict[str, Any]:
        return {
            "j": self.j.tolist(),
            "statistic": self.statistic,
            "pvalue": self.pvalue,
            "brownian_pvalue": self.brownian_pvalue,
            "pvalue_floor": self.pvalue_floor,
        }

    def _summary(self) -> str:
        return (
            f"sup |W| = {self.statistic:.2f} over j = {', '.join(map(str, self.j))}: "
            f"{state_p(self.pvalue)} (Brownian limit: {format_p(self.brownian_pvalue)})"
        )

    def _footer(self) -> list[str]:
        return [self._summary()]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the path and its thresholds."""
        return plot_paths({"W": self}, ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScaleResult(Result):
    """What every test says of its scales and of its p-values.

    Attributes
    ----------
    mode : str
        "T", "E" or "B".
    j, ell_ranges, kept_fraction : arrays
        The scales tested, their multipoles, and the share of the sphere used at each.
    methods : tuple of str
        Where each scale's null law comes from: "draws", "cumulants" or "simulations".
    pvalue : float
        Of all scales together, allowing for their correlation.
    pvalue_floor : float
        A p-value below this rests on a fitted tail: quote it as "below the floor".
    left_out : mapping
        For each of the bank's other scales, why it is not tested.
    notes : tuple of str
    """

    mode: str
    j: Array
    ell_ranges: Array
    kept_fraction: Array
    methods: tuple[str, ...]
    n_draws: int
    pvalue: float
    pvalue_floor: float
    left_out: Mapping[int, str]
    notes: tuple[str, ...]

    def _with_scales(self, **columns: Any) -> dict[str, Any]:
        ranges = {"ell_min": self.ell_ranges[:, 0], "ell_max": self.ell_ranges[:, 1]}
        return {"j": self.j, **ranges, "f_sky": self.kept_fraction, **columns, "law": self.methods}

    def _meta(self) -> dict[str, Any]:
        return {
            "mode": self.mode,
            "pvalue": self.pvalue,
            "pvalue_floor": self.pvalue_floor,
            "n_draws": self.n_draws,
            "left_out": {str(j): reason for j, reason in self.left_out.items()},
            "notes": list(self.notes),
        }

    def _provenance(self) -> list[str]:
        sources = {
            "draws": f"{self.n_draws} draws of the model, with the mask's bias removed",
            "cumulants": "the exact variance, with leading cumulants",
            "simulations": f"{self.n_draws} full simulations",
        }
        laws = "; ".join(
            f"{name}: {text}" for name, text in sources.items() if name in self.methods
        )
        return [
            f"Null laws ({laws}). p-values hold down to {self.pvalue_floor:.2g}; "
            "smaller ones rest on a fitted tail.",
            *([describe_left_out(dict(self.left_out)) + "."] if self.left_out else []),
            *self.notes,
        ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MomentTest(ScaleResult):
    """The test of one statistic by scale: the skewness or the kurtosis.

    Attributes
    ----------
    value, error : arrays
        The statistic with the mask's bias removed, and its scatter among true skies.
    z, pvalues : arrays
        The signed normal deviate and the two-sided p-value at each scale.
    sup_test : SupTest
    """

    name: str
    value: Array
    error: Array
    z: Array
    pvalues: Array
    sup_test: SupTest

    def _title(self) -> str:
        return f"{self.name.capitalize()} ({self.mode})"

    def _columns(self) -> dict[str, Any]:
        values = {self.name: self.value, "error": self.error}
        return self._with_scales(**values, z=self.z, pvalue=self.pvalues)

    def _meta(self) -> dict[str, Any]:
        return {**super()._meta(), "sup_test": self.sup_test._meta()}

    def _summary(self) -> str:
        return f"{state_p(self.pvalue)}; {self.sup_test._summary()}"

    def _footer(self) -> list[str]:
        return [f"Overall {self._summary()}", *self._provenance()]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw z by scale."""
        return plot_z(self, {self.name: self.z}, ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitResult(MomentTest):
    """The test of the spectrum: a `MomentTest` whose value is `ratio`."""

    @property
    def ratio(self) -> Array:
        """The map's power over the model's, at each scale."""
        return self.value

    def _title(self) -> str:
        return f"Goodness of fit ({self.mode}): power over model"

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw power over model, with error bars."""
        return plot_ratio(self, ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GaussianityResult(ScaleResult):
    """The tests of `skewness` and `kurtosis`; `pvalue` is that of both together."""

    skewness: MomentTest
    kurtosis: MomentTest

    def _title(self) -> str:
        return f"Gaussianity ({self.mode})"

    def _columns(self) -> dict[str, Any]:
        columns: dict[str, Any] = {}
        for short, test in (("skew", self.skewness), ("kurt", self.kurtosis)):
            columns |= {
                test.name: test.value,
                f"z_{short}": test.z,
                f"pvalue_{short}": test.pvalues,
            }
        return self._with_scales(**columns)

    def _meta(self) -> dict[str, Any]:
        tests = (self.skewness, self.kurtosis)
        parts = {t.name: {"pvalue": t.pvalue, "sup_test": t.sup_test._meta()} for t in tests}
        return {**super()._meta(), **parts}

    def _footer(self) -> list[str]:
        return [
            f"Overall {state_p(self.pvalue)}",
            f"Skewness: {self.skewness._summary()}",
            f"Kurtosis: {self.kurtosis._summary()}",
            *self._provenance(),
        ]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw both statistics' z by scale."""
        return plot_z(self, {"skewness": self.skewness.z, "kurtosis": self.kurtosis.z}, ax)


def _lonlat(vectors: Array) -> Array:
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x) % (2 * np.pi), np.arcsin(np.clip(z, -1, 1))], -1))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IsotropyResult(ScaleResult):
    """A dipole in each scale's local power, which goes as 1 + amplitude * (direction . n).

    A field modulated by 1 + A (p . n) has an amplitude of 2 A.

    Attributes
    ----------
    amplitude, direction : arrays
        By scale. Directions are unit vectors, shape (n_scales, 3), in the map's coordinates.
    z, pvalues : arrays
        One-sided: a small p-value is a large dipole.
    common_amplitude, common_direction, common_pvalue
        The one dipole that best fits every scale: the sharper test of a modulated sky.
    sup_test : SupTest
    """

    amplitude: Array
    direction: Array
    z: Array
    pvalues: Array
    common_amplitude: float
    common_direction: Array
    common_pvalue: float
    sup_test: SupTest

    @property
    def lonlat(self) -> Array:
        """The directions as longitude and latitude in degrees, shape (n_scales, 2)."""
        return _lonlat(self.direction)

    def _title(self) -> str:
        return f"Isotropy ({self.mode}): dipole of the local power"

    def _columns(self) -> dict[str, Any]:
        lon, lat = self.lonlat.T
        return self._with_scales(
            amplitude=self.amplitude, lon_deg=lon, lat_deg=lat, z=self.z, pvalue=self.pvalues
        )

    def _meta(self) -> dict[str, Any]:
        return {
            **super()._meta(),
            "common_amplitude": self.common_amplitude,
            "common_lonlat_deg": _lonlat(self.common_direction).tolist(),
            "common_pvalue": self.common_pvalue,
            "sup_test": self.sup_test._meta(),
        }

    def _footer(self) -> list[str]:
        lon, lat = _lonlat(self.common_direction)
        return [
            f"Overall {state_p(self.pvalue)}; {self.sup_test._summary()}",
            f"One dipole for all scales: {self.common_amplitude:.3g} towards "
            f"({lon:.0f}, {lat:.0f}) deg, {state_p(self.common_pvalue)}",
            *self._provenance(),
        ]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw z by scale."""
        return plot_z(self, {"dipole": self.z}, ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FunctionalTest(ScaleResult):
    """The paper's process W_J, for U Hermite statistics.

    Attributes
    ----------
    whitened : array, shape (n_scales, U)
        h_j without its H_1 term or the mask's bias, times the inverse Cholesky root of Omega_j.
    z : array, shape (n_scales, U)
        Its normal deviates, which differ from it at coarse scales. They are the walk's steps.
    sup_tests : tuple of SupTest
        One for each component. `pvalue` is U times the least of theirs (Bonferroni).
    """

    whitened: Array
    z: Array
    sup_tests: tuple[SupTest, ...]

    @property
    def path(self) -> Array:
        """W_J, shape (n_steps, U)."""
        return np.column_stack([test.path for test in self.sup_tests])

    def _title(self) -> str:
        return f"Functional test ({self.mode})"

    def _columns(self) -> dict[str, Any]:
        return self._with_scales(**{f"z_{u}": z for u, z in enumerate(self.z.T, 1)})

    def _meta(self) -> dict[str, Any]:
        return {**super()._meta(), "sup_tests": [test._meta() for test in self.sup_tests]}

    def _footer(self) -> list[str]:
        lines = [f"Component {u}: {test._summary()}" for u, test in enumerate(self.sup_tests, 1)]
        return [f"Overall {state_p(self.pvalue)} (Bonferroni)", *lines, *self._provenance()]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the paths and their thresholds."""
        return plot_paths({f"$W_{{{u}}}$": t for u, t in enumerate(self.sup_tests, 1)}, ax)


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
