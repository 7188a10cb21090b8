"""Chi-square tests of band powers, from any estimator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._core.spectra import GivenSpectra
from .._drawing.axes import axes_or_new
from .._sphere.pixels import real_array
from .._support.result import Result, state_p
from .._support.types import Array
from .pairing import Pairing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MIN_ELL = 10  # below it, neither the analytic covariance nor a normal law holds


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BandPowers(Result):
    """Band powers with their errors, and their chi-square against a theory if there is one.

    Attributes
    ----------
    spectra : tuple of str
        The names of the rows, such as ("TT",) or ("EE", "EB", "BE", "BB").
    ell_eff : array, shape (n_bands,)
    values, errors : arrays, shape (n_cls, n_bands)
    theory : array of that shape, or None
        The theory through the bandpower windows.
    used : boolean array of that shape
        The band powers that enter the chi-square.
    chi2, dof, pvalue, z
        None without a theory. `z` is the normal deviate of the one-sided `pvalue`.
    amplitude, amplitude_error, amplitude_z
        From `NeedletWorkspace.significance` with a template: its best-fitting multiple.
    """

    spectra: tuple[str, ...]
    ell_eff: Array
    values: Array
    errors: Array
    used: Array
    theory: Array | None = None
    chi2: float | None = None
    dof: int | None = None
    pvalue: float | None = None
    z: float | None = None
    amplitude: float | None = None
    amplitude_error: float | None = None
    amplitude_z: float | None = None

    def _title(self) -> str:
        return "Band powers"

    def _columns(self) -> dict[str, Any]:
        columns = {
            "spectrum": np.repeat(self.spectra, len(self.ell_eff)),
            "ell_eff": np.tile(self.ell_eff, len(self.spectra)),
            "value": self.values.ravel(),
            "error": self.errors.ravel(),
        }
        if self.theory is not None:
            columns |= {"theory": self.theory.ravel(), "in_chi2": self.used.ravel()}
        return columns

    def _meta(self) -> dict[str, Any]:
        names = ("chi2", "dof", "pvalue", "z", "amplitude", "amplitude_error", "amplitude_z")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _tested(self) -> list[str]:
        """The spectra that enter the chi-square."""
        return np.compress(self.used.any(axis=1), self.spectra).tolist()

    def _summary(self) -> str:
        if self.pvalue is None:
            return "no theory, so no chi-square"
        tested = ", ".join(self._tested())
        return (
            f"chi2 = {self.chi2:.4g} for {self.dof} band powers of {tested}, {state_p(self.pvalue)}"
        )

    def _footer(self) -> list[str]:
        lines = [self._summary()]
        if self.amplitude is not None:
            lines.append(
                f"Template amplitude {self.amplitude:.4g} +- {self.amplitude_error:.3g}: "
                f"{self.amplitude_z:+.2f} sigma"
            )
        return lines + ([CAVEAT] if self.pvalue is not None else [])

    def plot(self, ax: Axes | None = None, *, spectrum: str | None = None) -> Axes:
        """Draw one spectrum, by default the first, as D_l, up to the last band that is used.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        spectrum : str, optional
            Such as "BB".

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_band_powers({"band powers": self}, spectrum, ax)


CAVEAT = (
    "The chi-square law takes the band powers as normal and their covariance as exact; with the "
    "analytic covariance, quote p no further than about 0.01."
)


def _whitener(cov: Array) -> Array:
    """Rows that give independent unit variables. Repeated data, as EB and BE, count once."""
    if not (np.diag(cov) > 0).all():
        raise ValueError(
            "the covariance gives some band powers no variance: include the noise in its "
            "spectra, or choose others with `spectra`"
        )
    sigma = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(sigma, sigma))
    if values[0] < -1e-6:
        raise ValueError("the covariance is not positive definite: check its spectra and its order")
    keep = values > 1e-8
    return (vectors[:, keep] / np.sqrt(values[keep])).T / sigma


def _normal_deviate(chi2: float, dof: int) -> float:
    lower, upper = special.chdtr(dof, chi2), special.chdtrc(dof, chi2)
    if min(lower, upper) > 1e-300:
        return float(special.ndtri(lower) if lower < upper else -special.ndtri(upper))
    ratio = max(chi2 / dof, 1e-300)
    return float(np.sign(ratio - 1) * np.sqrt(dof * (ratio - 1 - np.log(ratio))))


def band_powers(
    names: Sequence[str],
    ell_eff: Array,
    values: Array,
    cov: Array,
    used: Array,
    theory: Array | None,
    template: Array | None = None,
) -> BandPowers:
    """Test `values` against `theory`. `cov` is in NaMaster's order: by band, then by spectrum."""
    test: dict[str, Any] = {}
    if theory is not None:
        if not used.any():
            raise ValueError("no band power lies in the range of multipoles to test: widen it")
        chosen = used.T.ravel()
        whiten = _whitener(cov[np.ix_(chosen, chosen)])
        residual = whiten @ (values - theory).T.ravel()[chosen]
        chi2, dof = float(residual @ residual), len(residual)
        test = {"chi2": chi2, "dof": dof, "pvalue": float(special.chdtrc(dof, chi2))}
        test["z"] = _normal_deviate(chi2, dof)
        if template is not None:
            shape = whiten @ template.T.ravel()[chosen]
            if not shape.any():
                raise ValueError("the template is zero in every band that is tested")
            error = float(shape @ shape) ** -0.5
            z = float(shape @ residual) * error
            test |= {"amplitude": z * error, "amplitude_error": error, "amplitude_z": z}
    errors = np.sqrt(np.maximum(np.diag(cov), 0)).reshape(-1, len(names)).T
    return BandPowers(
        spectra=tuple(names),
        ell_eff=ell_eff,
        values=values,
        errors=errors,
        used=used,
        theory=theory,
        **test,
    )


def judge_bands(
    pairing: Pairing,
    values: ArrayLike,
    cov: ArrayLike,
    scales: Array,
    spectra: Sequence[str] | None,
    cl: GivenSpectra | None,
    template: GivenSpectra | None = None,
) -> BandPowers:
    shape = len(pairing.names), len(pairing.bank)
    measured = _finite(values, shape, "band_powers", "decouple_cell")
    matrix = _finite(cov, (measured.size,) * 2, "cov", "gaussian_covariance")
    chosen = [spectra] if isinstance(spectra, str) else spectra or pairing.names
    if not set(chosen) <= set(pairing.names):
        raise ValueError(f"spectra must be among {pairing.names}, not {spectra!r}")
    theory, model = (
        None
        if spectrum is None
        else np.tensordot(pairing.windows, pairing.spectra(spectrum, "cl"), 2)
        for spectrum in (cl, template)
    )
    used = np.outer(np.isin(pairing.names, chosen), scales)
    ells = pairing.bank.get_effective_ells()
    return band_powers(pairing.names, ells, measured, matrix, used, theory, model)


def _finite(values: ArrayLike, shape: tuple[int, ...], what: str, maker: str) -> Array:
    array = np.atleast_2d(real_array(values, what)).astype(np.float64)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(
            f"{what} must be finite and of shape {shape}, as {maker} gives it, not {array.shape}"
        )
    return array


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
