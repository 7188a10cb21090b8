"""Needlet band powers, in NaMaster's shapes and order of spectra."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.bank import NeedletBank, power_weights, require_bank, window_tops
from .._core.field import NeedletField, observation_of
from .._core.observation import Observation
from .._core.spectra import spectra_named
from .._sphere.alm import cross_spectrum, mode_density
from .._sphere.coupling import Coupling, Polarisation, spectrum_names
from .._sphere.pixels import real_array
from .._support.types import Array, PathLike, frozen
from .._support.warn import warn
from .chi_square import MIN_ELL, BandPowers, band_powers
from .covariance import coupled_covariance, effective_spectra
from .decoupling import Decoupling, decoupling, padded, small_mask_message
from .masks import CovarianceSpectra, deferred_spectra, mask_spectrum, require_overlap

Spectra = ArrayLike | Mapping[str, ArrayLike]

_LEAK = 0.05  # with more of BB's pseudo-power leaked from E, its analytic errors are doubtful


def field_pair(f1: Any, f2: Any) -> tuple[Observation, Observation]:
    first = observation_of(f1)
    second = first if f2 is f1 else observation_of(f2)
    for name in ("nside", "lmax"):
        if (a := getattr(first, name)) != (b := getattr(second, name)):
            label = "NSIDE" if name == "nside" else name
            raise ValueError(f"the two fields differ in {label} ({a} and {b}): make them equal")
    return first, second


def compute_coupled_cell(f1: NeedletField | Any, f2: NeedletField | Any) -> Array:
    """The pseudo-spectra of two masked fields, shape (n_cls, lmax+1).

    The rows are NaMaster's: TT; TE, TB; or EE, EB, BE, BB.
    """
    first, second = field_pair(f1, f2)
    return np.array([cross_spectrum(a, b) for a in first.alms() for b in second.alms()])


@dataclass(frozen=True, eq=False)
class Pairing:
    """All that a workspace is computed from."""

    bank: NeedletBank
    nside: int
    polarisations: tuple[Polarisation, Polarisation]
    beam: Array  # the product of the two fields' beams, up to their lmax
    mask_spectrum: Array
    covariance_spectra: Callable[[], CovarianceSpectra] | CovarianceSpectra


class NeedletWorkspace:
    """How two masks and beams couple needlet band powers: the role of ``NmtWorkspace``.

    Make one with `from_fields` or `from_file`. Below, lmax is the fields'. Spectra are arrays of
    shape (n_cls, lmax+1) or longer, or mappings by name such as `read_spectrum` returns.

    Examples
    --------
    >>> field = NeedletField(None, np.random.default_rng(0).normal(size=3072))
    >>> workspace = NeedletWorkspace.from_fields(field, field, NeedletBank.from_nside(16))
    >>> workspace.decouple_cell(compute_coupled_cell(field, field)).shape
    (1, 7)
    """

    def __init__(self, pairing: Pairing, solved: Decoupling | None = None) -> None:
        if not isinstance(pairing, Pairing):
            raise TypeError("make a workspace with NeedletWorkspace.from_fields(f1, f2, bank)")
        self._pairing, spectrum = pairing, pairing.mask_spectrum
        self._coupling = Coupling(spectrum, self.lmax, *pairing.polarisations)
        self._weights = padded(power_weights(self.bank), self.lmax)
        self._rows = self._coupling.binned(self._weights)
        lowest = max(field.spin for field in pairing.polarisations)
        mean_weight = float(spectrum @ mode_density(len(spectrum) - 1))
        self._solved = solved or decoupling(
            self.bank, self._rows, pairing.beam, lowest, mean_weight
        )
        if self._solved.n_weak:
            warn(small_mask_message(self.bank, self._solved.n_weak))

    @classmethod
    def from_fields(
        cls, f1: NeedletField | Any, f2: NeedletField | Any, bank: NeedletBank
    ) -> NeedletWorkspace:
        """The workspace of two fields, which may be ``NmtField`` objects or mask-only."""
        first, second = field_pair(f1, f2)
        bank, u, v = require_bank(bank, first.lmax), first.mask, second.mask
        require_overlap(u, v)
        polarisations, beam = (
            (first.polarisation, second.polarisation),
            first.band_beam * second.band_beam,
        )
        masks = mask_spectrum(u, v), deferred_spectra(u, v)
        return cls(Pairing(bank, first.nside, polarisations, beam, *masks))

    @property
    def bank(self) -> NeedletBank:
        return self._pairing.bank

    @property
    def lmax(self) -> int:
        return len(self._pairing.beam) - 1

    @property
    def spectra(self) -> tuple[str, ...]:
        """The names of the n_cls rows, such as ("TE", "TB")."""
        return tuple(self._coupling.names)

    def _spectra(self, cl: Spectra, what: str) -> Array:
        return spectra_named(cl, self.spectra, what, self.lmax)

    def couple_cell(self, cl: Spectra) -> Array:
        """The pseudo-spectra that true spectra give, beams applied: shape (n_cls, lmax+1)."""
        return self._coupling.apply(self._spectra(cl, "cl") * self._pairing.beam)

    def decouple_cell(
        self, pcl: Spectra, cl_bias: Spectra | None = None, cl_noise: Spectra | None = None
    ) -> Array:
        """Band powers, shape (n_cls, n_scales), from pseudo-spectra.

        `cl_bias` (of deprojection) and `cl_noise` are pseudo-spectra too, as in NaMaster, and
        are subtracted first. A scale that holds only l < 2 has no polarisation, and gives 0.
        Scales that reach above ``2 * nside`` carry HEALPix's own error, as NaMaster's bins do.
        """
        net = self._spectra(pcl, "pcl")
        for name, extra in (("cl_bias", cl_bias), ("cl_noise", cl_noise)):
            if extra is not None:
                net -= self._spectra(extra, name)
        return np.einsum("aibk,bk->ai", self._solved.matrix, net @ self._weights.T)

    @functools.cached_property
    def _windows(self) -> Array:
        return frozen(np.tensordot(self._solved.matrix, self._rows, 2) * self._pairing.beam)

    def get_bandpower_windows(self) -> Array:
        """The response of band powers to true spectra: (n_cls, n_scales, n_cls, lmax+1)."""
        return self._windows.copy()

    @functools.cached_property
    def _masks(self) -> CovarianceSpectra:
        spectra = self._pairing.covariance_spectra
        return spectra() if callable(spectra) else spectra

    def _observed(
        self, cl_11: Spectra, cl_12: Spectra | None, cl_22: Spectra | None
    ) -> list[Array]:
        first, second = self._pairing.polarisations
        if (cl_12 is None) != (cl_22 is None) or (cl_12 is None and first.spin != second.spin):
            raise ValueError("the covariance of a cross-spectrum needs cl_11, cl_12 and cl_22")
        given = {"cl_11": (cl_11, first, first), "cl_12": (cl_12, first, second)}
        given["cl_22"] = (cl_22, second, second)
        return [
            spectra_named(cl_11 if cl is None else cl, spectrum_names(a, b), what, self.lmax)
            for what, (cl, a, b) in given.items()
        ]

    def gaussian_covariance(
        self,
        cl_11: Spectra,
        cl_12: Spectra | None = None,
        cl_22: Spectra | None = None,
        coupled: bool = False,
    ) -> Array:
        """The analytic covariance of the band powers, shape (n_scales * n_cls,) * 2.

        As in NaMaster, it reshapes to (n_scales, n_cls, n_scales, n_cls).

        Parameters
        ----------
        cl_11, cl_12, cl_22 : spectra
            Of field 1, of the pair and of field 2, as observed: with beam and noise, and no
            mask. For an auto-spectrum `cl_11` is enough.
        coupled : bool
            Give the covariance of ``bank.power(pcl)`` instead.
        """
        return self._covariance(self._observed(cl_11, cl_12, cl_22), coupled)[0]

    def _covariance(self, observed: list[Array], coupled: bool) -> tuple[Array, list[Array], bool]:
        """The covariance, the effective spectra behind it, and whether it is doubtful for B."""
        spectra = effective_spectra(self._coupling, self._masks, observed)
        if doubtful := self._b_is_doubtful(observed, spectra):
            warn(
                "the analytic errors of spectra with B (BB, EB, TB) can be far too small "
                "here, since E leaks into B or the field is purified; TE and EE hold. For B, "
                "take the covariance of band powers of simulated skies (docs/band-powers.md)"
            )
        cov = coupled_covariance(self._weights, self._masks, spectra)
        if not coupled:
            cov = np.tensordot(
                np.tensordot(self._solved.matrix, cov, 2), self._solved.matrix, ((2, 3), (2, 3))
            )
        size = cov.shape[0] * cov.shape[1]
        matrix = cov.transpose(1, 0, 3, 2).reshape(size, size)
        return (matrix + matrix.T) / 2, spectra, doubtful

    def _b_is_doubtful(self, observed: list[Array], spectra: list[Array]) -> bool:
        """Whether the analytic covariance can fail for the spectra with B."""
        for field, true, masked, mask in zip(
            self._pairing.polarisations,
            observed[::2],
            spectra[::2],
            (self._masks.first, self._masks.second),
            strict=True,
        ):
            if not field.spin or len(mask) == 1:
                continue
            without_e = Coupling(mask, self.lmax, field, field).apply(true * [[0], [0], [0], [1]])
            own = self._weights @ without_e[3] / (mask @ mode_density(len(mask) - 1))
            leaky = own < (1 - _LEAK) * (self._weights @ masked[3])
            if any(field.pure) or leaky[self._testable(MIN_ELL, None)].any():
                return True
        return False

    def _testable(self, lmin: float, lmax: float | None) -> Array:
        top = 2 * self._pairing.nside if lmax is None else lmax
        in_range = (self.bank.get_effective_ells() >= lmin) & (window_tops(self.bank) <= top)
        return (
            in_range & self._solved.independent & (np.arange(len(in_range)) >= self._solved.n_weak)
        )

    def _test(
        self,
        values: ArrayLike,
        cov: ArrayLike,
        scales: Array,
        spectra: Sequence[str] | None,
        cl: Spectra | None,
        template: Spectra | None = None,
    ) -> BandPowers:
        shape = len(self.spectra), len(self.bank)
        measured = _finite(values, shape, "band_powers", "decouple_cell")
        matrix = _finite(cov, (measured.size,) * 2, "cov", "gaussian_covariance")
        chosen = [spectra] if isinstance(spectra, str) else spectra or self.spectra
        if not set(chosen) <= set(self.spectra):
            raise ValueError(f"spectra must be among {self.spectra}, not {spectra!r}")
        theory, model = (
            None
            if spectrum is None
            else np.tensordot(self._windows, self._spectra(spectrum, "cl"), 2)
            for spectrum in (cl, template)
        )
        used = np.outer(np.isin(self.spectra, chosen), scales)
        ells = self.bank.get_effective_ells()
        return band_powers(self.spectra, ells, measured, matrix, used, theory, model)

    def chi_square(
        self,
        band_powers: ArrayLike,
        cl: Spectra,
        cov: ArrayLike,
        *,
        lmin: float = MIN_ELL,
        lmax: float | None = None,
        spectra: Sequence[str] | None = None,
    ) -> BandPowers:
        """Test band powers against the sky's spectra `cl`, seen through the windows.

        Parameters
        ----------
        band_powers, cov : arrays
            As `decouple_cell` and `gaussian_covariance` give them.
        cl : spectra
        lmin, lmax : float
            Use the scales whose effective multipole is at least `lmin`, and whose window ends
            by `lmax`: by default ``2 * nside``, above which HEALPix analysis is off by percents.
        spectra : sequence of str, optional
            Test only these, such as ``["EE"]``.
        """
        return self._test(band_powers, cov, self._testable(lmin, lmax), spectra, cl)

    def significance(
        self,
        band_powers: ArrayLike,
        cov: ArrayLike,
        *,
        template: Spectra | None = None,
        lmin: float = MIN_ELL,
        lmax: float | None = None,
        spectra: Sequence[str] | None = None,
    ) -> BandPowers:
        """The significance of a cross-correlation: `chi_square` against zero.

        `cov` is that of uncorrelated fields, with ``cl_12`` zero. With a `template` spectrum
        the result also has its amplitude, whose ``amplitude_z`` is the sharper test.
        """
        zero = np.zeros((len(self.spectra), self.lmax + 1))
        return self._test(band_powers, cov, self._testable(lmin, lmax), spectra, zero, template)

    def write_to(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Store the workspace as FITS, with all that its covariance needs."""
        from .._files.workspaces import write_workspace

        write_workspace(path, self._pairing, self._masks, self._solved, overwrite)

    @classmethod
    def from_file(cls, path: PathLike) -> NeedletWorkspace:
        """Load what `write_to` stored."""
        from .._files.workspaces import read_workspace

        return cls(*read_workspace(path))

    def __repr__(self) -> str:
        return (
            f"NeedletWorkspace(spectra={self.spectra}, lmax={self.lmax}, j={self.bank.j.tolist()})"
        )


def _finite(values: ArrayLike, shape: tuple[int, ...], what: str, maker: str) -> Array:
    array = np.atleast_2d(real_array(values, what)).astype(np.float64)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(
            f"{what} must be finite and of shape {shape}, as {maker} gives it, not {array.shape}"
        )
    return array
