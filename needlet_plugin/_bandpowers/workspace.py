"""Needlet band powers, in NaMaster's shapes and order of spectra."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.bank import NeedletBank
from .._core.crossing import coupled_spectra, shared_noise
from .._core.field import NeedletField
from .._core.observation import Observation
from .._core.spectra import GivenSpectra
from .._core.unstated import require_true_power
from .._model.arguments import first_multipole, is_stated, sky_model
from .._model.needlet_noise import noise_from
from .._model.sky import SkyModel
from .._simulation.campaign import Campaign
from .._simulation.engine import Engine
from .._sphere.arrays import finite_array
from .._support.caveats import NothingToTest
from .._support.limits import check_memory
from .._support.types import Array, PathLike, Progress
from .._support.warn import ValidityWarning, warn
from .bias.deprojection import deprojection_bias
from .coupling.decoupling import small_mask_message
from .coupling.field_pair import FieldPair, two_fields
from .coupling.masks import couple_alike
from .covariance.analytic import observed_spectra, quick_covariance
from .covariance.choice import Errors, given_errors, model_errors
from .flags import BareFlags, describe_flags, name_bands
from .lacking import lacking, refuse_options
from .model_test import MIN_ELL, chosen_bands, model_test, sky_spectra, with_beams
from .result import BandPowers
from .stored import read_workspace, write_workspace


def compute_coupled_cell(f1: NeedletField | Any, f2: NeedletField | Any) -> Array:
    r"""The pseudo-spectra of two masked fields.

    .. math:: \tilde C_\ell = \frac{1}{2\ell+1} \sum_m a_{\ell m} b^*_{\ell m}

    If the fields share splits, as a field of splits does with itself, these are the mean
    cross-spectra of distinct splits, and hold no noise.

    Parameters
    ----------
    f1 : NeedletField or NmtField
        The first field.
    f2 : NeedletField or NmtField
        The second; for an auto-spectrum, the first again.

    Returns
    -------
    array of shape (n_cls, lmax+1)
        The rows are NaMaster's: TT; TE, TB; or EE, EB, BE, BB.
    """
    return coupled_spectra(*two_fields(f1, f2))


class NeedletWorkspace:
    """How two masks and beams couple needlet band powers: the role of ``NmtWorkspace``.

    Make one with `from_fields` or `from_file`. Below, lmax is the fields'. Spectra are arrays of
    shape (n_cls, lmax+1) or longer, or mappings by name such as `read_spectrum` returns.

    Examples
    --------
    >>> field = NeedletField(None, np.random.default_rng(0).normal(size=3072), lmax=20)
    >>> workspace = NeedletWorkspace.from_fields(field, field, NeedletBank(20).merge_coarse(2))
    >>> workspace.decouple_cell(compute_coupled_cell(field, field)).shape
    (1, 4)
    """

    def __init__(self, pair: FieldPair | None = None, *_: Any, **__: Any) -> None:
        if not isinstance(pair, FieldPair):
            raise TypeError("make a workspace with NeedletWorkspace.from_fields(f1, f2, bank)")
        self._pair, self._bare_flags = pair, BareFlags(pair)
        if pair.solved.n_weak:
            warn(small_mask_message(self.bank, pair.solved.n_weak))

    @classmethod
    def from_fields(
        cls,
        f1: NeedletField | Any,
        f2: NeedletField | Any,
        bank: NeedletBank | Any,
        **namasters: Any,
    ) -> NeedletWorkspace:
        """The workspace of two fields, which may be ``NmtField`` objects or mask-only.

        Parameters
        ----------
        f1 : NeedletField or NmtField
            The first field.
        f2 : NeedletField or NmtField
            The second; for an auto-spectrum, the first again.
        bank : NeedletBank, NmtBin or list
            Needlet windows; NaMaster's bins, with their weights and ``is_Dell``; or the edges of
            plain bins, each of which runs from its edge to just below the next.
        **namasters
            NaMaster's further options are refused, with what to use instead.

        Returns
        -------
        NeedletWorkspace
        """
        refuse_options(namasters)
        return cls(FieldPair.of(*two_fields(f1, f2), bank))

    @property
    def bank(self) -> NeedletBank:
        """The windows."""
        return self._pair.bank

    @property
    def lmax(self) -> int:
        """The fields' highest multipole."""
        return self._pair.lmax

    @property
    def spectra(self) -> tuple[str, ...]:
        """The names of the n_cls rows, such as ("TE", "TB")."""
        return self._pair.names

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
        return self._pair.coupling.apply(self._pair.spectra(cl, "cl") * self._pair.beam)

    def decouple_cell(
        self,
        pcl: GivenSpectra,
        cl_bias: GivenSpectra | None = None,
        cl_noise: GivenSpectra | None = None,
    ) -> Array:
        """Band powers from pseudo-spectra.

        A `ValidityWarning` names the bands that `get_flags` finds biased.

        Parameters
        ----------
        pcl : spectra
            As `compute_coupled_cell` gives them.
        cl_bias, cl_noise : spectra, optional
            What `deprojection_bias` and `noise_bias` give. They are subtracted first. The
            cross-spectra of splits hold no noise, and take no `cl_noise`.

        Returns
        -------
        array of shape (n_cls, n_scales)
            In the unit of C_l. A scale that holds only l < 2 has no polarisation, and gives 0.
        """
        pair, net = self._pair, self._pair.spectra(pcl, "pcl")
        noise = _checked_noise(pair, cl_noise, pair.crosses_splits)
        if lines := describe_flags(self.get_flags(net), self.spectra, self.bank.j, "j"):
            warn(f"some band powers are biased. {' '.join(lines)}", ValidityWarning)
        bias = 0 if cl_bias is None else pair.spectra(cl_bias, "cl_bias")
        return pair.decouple(net - noise - bias)

    def get_flags(self, pcl: GivenSpectra) -> Array:
        """Which band powers may differ from a model seen through the windows, and why.

        Parameters
        ----------
        pcl : spectra
            As `compute_coupled_cell` gives them.

        Returns
        -------
        array of str, shape (n_cls, n_scales)
            Empty where the bias is under 0.15 sigma, and otherwise a few words on its cause.
        """
        return self._bare_flags(self._pair.spectra(pcl, "pcl")).words

    def get_coupling_matrix(self) -> Array:
        """The matrix that takes true spectra to pseudo-spectra, as NaMaster gives it.

        Returns
        -------
        array of shape (n_cls * (lmax+1), n_cls * (lmax+1))
            Multipole l of spectrum i has the index ``l * n_cls + i``. The beams are not in it.
        """
        size = len(self.spectra) * (self.lmax + 1)
        check_memory(40 * size**2, "the coupling matrix", "lower lmax, or use couple_cell")
        rows = self._pair.coupling.binned(np.eye(self.lmax + 1))
        return rows.transpose(1, 0, 3, 2).reshape(size, size)

    def get_bandpower_windows(self) -> Array:
        """The response of the band powers to the true spectra.

        Returns
        -------
        array of shape (n_cls, n_scales, n_cls, lmax+1)
        """
        return self._pair.windows.copy()

    def gaussian_covariance(
        self,
        cl_11: GivenSpectra,
        cl_12: GivenSpectra | None = None,
        cl_22: GivenSpectra | None = None,
        coupled: bool | GivenSpectra = False,
    ) -> Array:
        """The covariance of the band powers, by the quick narrow-kernel formula.

        The formula takes the noise as isotropic, and each band as many modes of a smooth spectrum.
        A `ValidityWarning` names the bands where it is poor; `joint_covariance` holds there too.

        Parameters
        ----------
        cl_11, cl_12, cl_22 : spectra
            Of field 1, of the pair and of field 2, as observed: with beam and noise, and no
            mask. For an auto-spectrum `cl_11` is enough. NaMaster's four spectra, 11, 12, 21 and
            22, are taken too.
        coupled : bool
            Give the covariance of ``bank.power(pcl)`` instead.

        Returns
        -------
        array of shape (n_scales * n_cls, n_scales * n_cls)
            As in NaMaster, it reshapes to (n_scales, n_cls, n_scales, n_cls).
        """
        if isinstance(coupled, Mapping) or np.ndim(coupled):
            cl_22, coupled = coupled, False
        observed = observed_spectra(self._pair, cl_11, cl_12, cl_22)
        quick = self._pair.cache(quick_covariance, self._pair, observed)
        poor = (
            quick.poor | any(f.templates for f in self._pair.fields or ())
        ) & self._pair.valid_bands
        if poor.any():
            bands = name_bands(poor, self.spectra, self.bank.j)
            warn(
                f"the analytic errors of {bands} can be over 10% off, since those bands have few "
                "modes, are pure or deprojected, or hold power that leaks from afar, as E leaks "
                "into B: use joint_covariance",
                ValidityWarning,
            )
        return (quick.coupled if coupled else quick.cov).copy()

    def _chosen(self, spectra: Sequence[str] | None, lmin: float, lmax: float | None) -> Array:
        if not (chosen := chosen_bands(self._pair, spectra, lmin, lmax)).any():
            raise NothingToTest("no band power lies in the range of multipoles to test: widen it")
        return chosen

    def chi_square(
        self,
        band_powers: ArrayLike,
        cl: GivenSpectra,
        cov: ArrayLike | None = None,
        *,
        noise: Any = None,
        noise_variance: Any = None,
        lmin: float = MIN_ELL,
        lmax: float | None = None,
        spectra: Sequence[str] | None = None,
        seed: int = 0,
        executor: Executor | None = None,
        progress: Progress | None = None,
        **simulations: Any,
    ) -> BandPowers:
        """Test band powers against the sky's spectra.

        The theory allows for what the bandpower windows leave out, such as power above lmax.
        Bands that may be biased even so are flagged, and left out.

        Parameters
        ----------
        band_powers : array of shape (n_cls, n_scales)
            As `decouple_cell` gives them, with the noise and any deprojection bias subtracted.
        cl : spectra
            The sky's, with no beam, best up to ``3 * nside - 1``.
        cov : array, optional
            By default it is computed from `cl` and the noise: by the quick formula where that
            holds, and otherwise as by `joint_covariance`. One that you give is used as it is,
            unless it is the formula's for `cl` alone. The result says which was used.
        noise, noise_variance : optional
            For that default: a spectrum, and a map of pixel variances, as in `joint_covariance`.
            For two maps give a tuple, with one entry (or None) for each. A workspace that was
            made from fields of splits knows their noise.
        lmin, lmax : float
            Use the scales whose effective multipole is at least `lmin`, and whose window ends
            by `lmax`: by default ``2 * nside``, above which HEALPix analysis is off by percents.
        spectra : sequence of str, optional
            Test only these, such as ``["EE"]``.
        seed : int
            Of any simulations. One seed always gives one answer.
        executor : concurrent.futures.Executor, optional
            Where the skies are simulated. The result does not depend on it.
        progress : callable, optional
            Called as ``progress(stage, done, total)``.
        **simulations
            Your own skies for the covariance, as in `joint_covariance`.

        Returns
        -------
        BandPowers
        """
        pair = self._pair
        chosen = self._chosen(spectra, lmin, lmax)
        campaign = Campaign.of(simulations)
        engine, model = Engine(seed, pair.nthreads, progress, executor), sky_spectra(pair, cl)
        first = first_multipole(model)
        if cov is None:
            sky = _sky_of(pair, cl, noise, noise_variance)
            errors, first = model_errors(pair, sky, chosen, engine, campaign), sky.lmin
            if any(pair.noises) and noise is None and noise_variance is None:
                _require_unit_of_splits(band_powers, errors, chosen)
        elif noise is not None or noise_variance is not None or campaign:
            raise ValueError(
                "cov holds the noise already: drop cov, or noise, noise_variance and simulations"
            )
        else:
            errors = given_errors(pair, cov, with_beams(pair, model), chosen, engine)
        return model_test(pair, band_powers, errors, chosen, model, engine, lmin=first)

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
        pair, chosen = self._pair, self._chosen(spectra, lmin, lmax)
        zero, engine = np.zeros((len(self.spectra), self.lmax + 1)), Engine(0, pair.nthreads)
        shape = None if template is None else sky_spectra(pair, template)
        errors = given_errors(pair, cov, zero, chosen, engine)
        return model_test(pair, band_powers, errors, chosen, zero, engine, template=shape)

    def write_to(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Store the workspace as FITS, with all that its covariance needs.

        Parameters
        ----------
        path : str or pathlib.Path
        overwrite : bool
            Replace a file that exists.
        """
        write_workspace(path, self._pair, overwrite)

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

    def __getattr__(self, name: str) -> Any:
        raise lacking("NeedletWorkspace", name)

    def __repr__(self) -> str:
        return (
            f"NeedletWorkspace(spectra={self.spectra}, lmax={self.lmax}, j={self.bank.j.tolist()})"
        )


def _checked_noise(pair: FieldPair, cl_noise: Any, crosses_splits: bool) -> Array:
    noise = np.zeros(1) if cl_noise is None else pair.spectra(cl_noise, "cl_noise")
    if crosses_splits and noise.any():
        raise ValueError(
            "the cross-spectra of splits hold no noise: drop cl_noise, or pass noise that the "
            "splits share as cl_bias. For a plain map, make the workspace from a plain field"
        )
    return noise


def _require_unit_of_splits(band_powers: ArrayLike, errors: Errors, chosen: Array) -> None:
    """Even band powers of noise alone are about as large as their errors."""
    values = finite_array(band_powers, chosen.shape, "band_powers", "decouple_cell")
    if np.abs(values).max() > 0 and (np.abs(values) <= 1e-3 * errors.sigma(len(values))).all():
        raise ValueError(
            "these band powers are far smaller than the noise of the workspace's splits allows, as "
            "if they were in another unit: use the maps' unit, or give their noise with noise="
        )


def _is_for_two(given: Any, field: Observation) -> bool:
    """Whether this is the noise of each of two maps, and not the EE and BB of one."""
    if not isinstance(given, tuple) or len(given) != 2:
        return False
    return not field.spin or any(np.ndim(one) != 1 for one in given)


def _sky_of(pair: FieldPair, cl: Any, noise: Any, variance: Any) -> SkyModel:
    """The model behind band powers. A noise that is not given is that of the workspace's splits."""
    fields = pair.distinct_fields
    if len(fields) == 1 and any(_is_for_two(one, fields[0]) for one in (noise, variance)):
        fields = fields * 2  # the workspace serves any two maps with this mask
    elif len(fields) == 1:
        noise, variance = (noise,), (variance,)
    noises, variances = (
        dict(enumerate((None, None) if given is None else given))
        if given is None or (isinstance(given, tuple) and len(given) == len(fields))
        else {}
        for given in (noise, variance)
    )
    if not (noises and variances):
        raise ValueError(
            "these are two different fields, so give their noise as a tuple: (first's, second's)"
        )
    if fields[0].spin != fields[-1].spin and not isinstance(cl, Mapping):
        raise ValueError("for T with polarisation, give cl by name: TT, TE, EE and BB")
    for k, (field, own) in enumerate(zip(fields, pair.noises, strict=False)):
        if own is not None and not is_stated(field, noises[k], variances[k]):
            noises[k], variances[k] = noise_from(field, own), None
    spectra = dict.fromkeys(itertools.combinations_with_replacement(range(len(fields)), 2), cl)
    sky = sky_model(fields, spectra, noises, variances, pair.lmax)
    return dataclasses.replace(sky, twins={1: 0}) if pair.shares_noise else sky


def compute_full_master(
    f1: NeedletField | Any,
    f2: NeedletField | Any,
    b: NeedletBank | Any = None,
    cl_noise: GivenSpectra | None = None,
    cl_guess: GivenSpectra | None = None,
    workspace: NeedletWorkspace | None = None,
    *,
    bank: NeedletBank | None = None,
) -> Array:
    """The band powers of two fields in one call, with NaMaster's arguments.

    Parameters
    ----------
    f1 : NeedletField or NmtField
        The first field.
    f2 : NeedletField or NmtField
        The second; for an auto-spectrum, the first again.
    b, bank : NeedletBank, NmtBin or list
        The windows or bins, under NaMaster's name or ours.
    cl_noise : spectra, optional
        The pseudo-spectra of the noise, as `noise_bias` gives them.
    cl_guess : spectra, optional
        For `deprojection_bias`, if the fields have templates.
    workspace : NeedletWorkspace, optional
        One that was made for these fields' masks, in place of the bank.

    Returns
    -------
    array of shape (n_cls, n_scales)
    """
    first, second = two_fields(f1, f2)
    if workspace is None:
        workspace = NeedletWorkspace.from_fields(first, second, b if bank is None else bank)
    pair, masks = pair_of(workspace), (first.mask, second.mask)
    for seen in (first, second):
        require_true_power(seen, pair.bank.lmax)
    own = [seen.mask for seen in pair.fields or ()]
    if not any(all(map(couple_alike, order, masks)) for order in (own, own[::-1])):
        raise ValueError(
            "this workspace was made for fields with another mask, so the band powers would be "
            "wrong: make one for these with NeedletWorkspace.from_fields"
        )
    noise = _checked_noise(pair, cl_noise, bool(shared_noise(first, second).any()))
    if cl_guess is None and (first.templates or second.templates):
        warn(
            "templates take some sky with them, which biases coarse bands: pass cl_guess",
            ValidityWarning,
        )
    pcl = coupled_spectra(first, second)
    bias = 0 * pcl if cl_guess is None else deprojection_bias(first, second, cl_guess)
    return workspace.decouple_cell(pcl, bias + noise)


def pair_of(workspace: NeedletWorkspace) -> FieldPair:
    return workspace._pair  # noqa: SLF001 - this module's own class
