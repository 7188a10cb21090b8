"""Needlet band powers, in NaMaster's shapes and order of spectra."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.bank import NeedletBank
from .._core.field import NeedletField
from .._core.spectra import GivenSpectra
from .._sphere.alm import cross_spectrum
from .._support.types import Array, PathLike
from .._support.warn import warn
from .chi_square import MIN_ELL, BandPowers, judge_bands
from .covariance import observed_spectra, quick_covariance
from .decoupling import small_mask_message
from .pairing import Pairing, field_pair
from .stored import read_workspace, write_workspace


def compute_coupled_cell(f1: NeedletField | Any, f2: NeedletField | Any) -> Array:
    r"""The pseudo-spectra of two masked fields.

    .. math:: \tilde C_\ell = \frac{1}{2\ell+1} \sum_m a_{\ell m} b^*_{\ell m}

    Parameters
    ----------
    f1, f2 : NeedletField or NmtField
        The two fields. Pass one twice for an auto-spectrum.

    Returns
    -------
    array of shape (n_cls, lmax+1)
        The rows are NaMaster's: TT; TE, TB; or EE, EB, BE, BB.
    """
    first, second = field_pair(f1, f2)
    return np.array([cross_spectrum(a, b) for a in first.alms() for b in second.alms()])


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

    def __init__(self, pairing: Pairing) -> None:
        if not isinstance(pairing, Pairing):
            raise TypeError("make a workspace with NeedletWorkspace.from_fields(f1, f2, bank)")
        self._pairing = pairing
        if pairing.solved.n_weak:
            warn(small_mask_message(self.bank, pairing.solved.n_weak))

    @classmethod
    def from_fields(
        cls, f1: NeedletField | Any, f2: NeedletField | Any, bank: NeedletBank
    ) -> NeedletWorkspace:
        """The workspace of two fields, which may be ``NmtField`` objects or mask-only.

        Parameters
        ----------
        f1, f2 : NeedletField or NmtField
            The two fields. Pass one twice for an auto-spectrum.
        bank : NeedletBank
            The windows.

        Returns
        -------
        NeedletWorkspace
        """
        return cls(Pairing.of(*field_pair(f1, f2), bank))

    @property
    def bank(self) -> NeedletBank:
        """The windows."""
        return self._pairing.bank

    @property
    def lmax(self) -> int:
        """The fields' highest multipole."""
        return self._pairing.lmax

    @property
    def spectra(self) -> tuple[str, ...]:
        """The names of the n_cls rows, such as ("TE", "TB")."""
        return self._pairing.names

    def couple_cell(self, cl: GivenSpectra) -> Array:
        """The pseudo-spectra that true spectra give through the beams and masks.

        Parameters
        ----------
        cl : spectra
            The sky's, with no beam.

        Returns
        -------
        array of shape (n_cls, lmax+1)
        """
        return self._pairing.coupling.apply(self._pairing.spectra(cl, "cl") * self._pairing.beam)

    def decouple_cell(
        self,
        pcl: GivenSpectra,
        cl_bias: GivenSpectra | None = None,
        cl_noise: GivenSpectra | None = None,
    ) -> Array:
        """Band powers from pseudo-spectra.

        Scales that reach above ``2 * nside`` carry HEALPix's own error, as NaMaster's bins do.

        Parameters
        ----------
        pcl : spectra
            As `compute_coupled_cell` gives them.
        cl_bias, cl_noise : spectra, optional
            The pseudo-spectra of the deprojection bias and of the noise, which are subtracted.

        Returns
        -------
        array of shape (n_cls, n_scales)
            In the unit of C_l. A scale that holds only l < 2 has no polarisation, and gives 0.
        """
        net = self._pairing.spectra(pcl, "pcl")
        for name, extra in (("cl_bias", cl_bias), ("cl_noise", cl_noise)):
            if extra is not None:
                net -= self._pairing.spectra(extra, name)
        return self._pairing.decouple(net)

    def get_bandpower_windows(self) -> Array:
        """The response of the band powers to the true spectra.

        Returns
        -------
        array of shape (n_cls, n_scales, n_cls, lmax+1)
        """
        return self._pairing.windows.copy()

    def gaussian_covariance(
        self,
        cl_11: GivenSpectra,
        cl_12: GivenSpectra | None = None,
        cl_22: GivenSpectra | None = None,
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

        Returns
        -------
        array of shape (n_scales * n_cls, n_scales * n_cls)
        """
        observed = observed_spectra(self._pairing, cl_11, cl_12, cl_22)
        return quick_covariance(self._pairing, observed, coupled)[0]

    def chi_square(
        self,
        band_powers: ArrayLike,
        cl: GivenSpectra,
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

        Returns
        -------
        BandPowers
        """
        return judge_bands(
            self._pairing, band_powers, cov, self._pairing.testable(lmin, lmax), spectra, cl
        )

    def significance(
        self,
        band_powers: ArrayLike,
        cov: ArrayLike,
        *,
        template: GivenSpectra | None = None,
        lmin: float = MIN_ELL,
        lmax: float | None = None,
        spectra: Sequence[str] | None = None,
    ) -> BandPowers:
        """The significance of a cross-correlation: `chi_square` against zero.

        `cov` is that of uncorrelated fields, with ``cl_12`` zero. With a `template` spectrum
        the result also has its amplitude, whose ``amplitude_z`` is the sharper test.

        Parameters
        ----------
        band_powers, cov : arrays
        template : spectra, optional
        lmin, lmax, spectra
            As in `chi_square`.

        Returns
        -------
        BandPowers
        """
        zero = np.zeros((len(self.spectra), self.lmax + 1))
        return judge_bands(
            self._pairing,
            band_powers,
            cov,
            self._pairing.testable(lmin, lmax),
            spectra,
            zero,
            template,
        )

    def write_to(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Store the workspace as FITS, with all that its covariance needs.

        Parameters
        ----------
        path : str or pathlib.Path
        overwrite : bool
            Replace a file that exists.
        """
        write_workspace(path, self._pairing, overwrite)

    @classmethod
    def from_file(cls, path: PathLike) -> NeedletWorkspace:
        """Load what `write_to` stored.

        Parameters
        ----------
        path : str or pathlib.Path

        Returns
        -------
        NeedletWorkspace
        """
        return cls(read_workspace(path))

    def __repr__(self) -> str:
        return (
            f"NeedletWorkspace(spectra={self.spectra}, lmax={self.lmax}, j={self.bank.j.tolist()})"
        )
