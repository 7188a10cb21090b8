"""The bispectrum estimator: built once for a mask, beam and model, then used on many maps."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._core.bank import NeedletBank
from .._core.field import NeedletField, observation_of
from .._core.spectra import GivenSpectra
from .._core.unstated import NEGLIGIBLE
from .._distributions.distributions import deviate_of, moments_error, two_sided
from .._model.galaxy import explained
from .._simulation.campaign import Campaign
from .._simulation.engine import Engine
from .._sphere.alm import mode_density
from .._sphere.pixelisation import named
from .._support.caveats import Caveat
from .._support.matrices import correlation_of
from .._support.types import UNSAID, Array, PathLike, Progress, frozen
from .amplitudes import response, solver_for
from .calibration import calibrate_null
from .filters import analysis_for
from .null_distribution import NullDistribution, measure_sky
from .overall_test import overall_pvalue
from .real_noise import added_variance, noise_caveats
from .results import BispectrumFit, BispectrumResult
from .shapes import is_primordial, listed_shapes
from .stored import read_bispectrum, write_bispectrum


class NeedletBispectrum:
    r"""The needlet bispectrum of temperature maps, and f_NL, for one mask, beam and model.

    With :math:`x_a` the filled map filtered by :math:`b_a^2(\ell) / \sqrt{C_\ell}`, it measures

    .. math:: I_{abc} = \int w \, (x_a x_b x_c - \langle x_a x_b \rangle x_c - \ldots)\, d\Omega

    Make one with `from_field` or `from_file`.

    References
    ----------
    Lan and Marinucci (2008), Electronic Journal of Statistics 2, 332.
    Donzelli, Hansen, Liguori, Marinucci and Matarrese (2012), ApJ 755, 19.
    """

    def __init__(self, distribution: NullDistribution | None = None, *_: Any, **__: Any) -> None:
        if not isinstance(distribution, NullDistribution):
            raise TypeError("make one with NeedletBispectrum.from_field(field, cl)")
        self._null, self._analysis = distribution, distribution.analysis

    @classmethod
    def from_field(
        cls,
        field: NeedletField | Any,
        cl: GivenSpectra,
        bank: NeedletBank | None = None,
        *,
        noise: GivenSpectra | None = None,
        noise_variance: ArrayLike | None = None,
        cosmology: Any = None,
        seed: int = 0,
        executor: Executor | None = None,
        progress: Progress | None = None,
    ) -> NeedletBispectrum:
        """Build the estimator for a field's mask, beam and NSIDE.

        Parameters
        ----------
        field : NeedletField or NmtField
            Of temperature, in µK, mK or K as `cl` is. It may be mask-only. Multipoles are used
            up to its lmax, or ``2 * nside`` if that is lower.
        cl : array or mapping
            The sky's C_l with no beam, best up to ``3 * nside - 1``.
        bank : NeedletBank, optional
            By default cosine bands, 48 wide above l = 64, which lose almost nothing.
        noise : array, mapping or NeedletNoise, optional
            A spectrum N_l with no beam, or any noise. By default that of the field's splits, if
            any.
        noise_variance : array of shape (npix,), optional
            The variance of independent noise in each pixel (of Q and of U, for spin 2).
        cosmology : camb.results.CAMBdata, optional
            For the primordial shapes and lensing. By default that of Planck 2018.
        seed : int
            Of any simulations. One seed always gives one answer.
        executor : concurrent.futures.Executor, optional
            Where the skies are simulated. The result does not depend on it.
        progress : callable, optional
            Called as ``progress(stage, done, total)``.

        Returns
        -------
        NeedletBispectrum
        """
        analysis = analysis_for(
            observation_of(field), cl, bank, noise, noise_variance, cosmology, seed
        )
        engine = Engine(seed, analysis.field.nthreads, progress, executor)
        return cls(NullDistribution(analysis, calibrate_null(analysis, engine)))

    def _engine(self, progress: Progress | None = None, executor: Executor | None = None) -> Engine:
        return Engine(self._analysis.seed, self._analysis.field.nthreads, progress, executor)

    @property
    def bank(self) -> NeedletBank:
        """The windows."""
        return self._analysis.bank

    @property
    def lmax(self) -> int:
        """The highest multipole that is used."""
        return self._analysis.top

    @property
    def triples(self) -> Array:
        """The labels of every three scales that can form a triangle, shape (n, 3)."""
        return frozen(self._analysis.j[self._analysis.triples])

    def get_covariance(self) -> Array:
        """The covariance of the triples among Gaussian skies.

        Returns
        -------
        array of shape (n, n)
        """
        return self._null.covariance()

    def get_expected(self, shape: Any) -> Array:
        """The triples' means for a bispectrum of unit amplitude.

        Parameters
        ----------
        shape : str or mapping
            One shape, as in `fit`.

        Returns
        -------
        array of shape (n,)
        """
        (item,) = listed_shapes(shape).items()
        return response(self._null, *item).copy()

    def measure(
        self,
        field: NeedletField | Any,
        *,
        executor: Executor | None = None,
        progress: Progress | None = None,
    ) -> BispectrumResult:
        """Measure every triple, and test them all together against a Gaussian sky.

        The first call simulates the skies that give the overall test its distribution.

        Parameters
        ----------
        field : NeedletField or NmtField
            The map, with its mask and beam.
        executor : concurrent.futures.Executor, optional
            Where the skies are simulated. The result does not depend on it.
        progress : callable, optional
            Called as ``progress(stage, done, total)``.

        Returns
        -------
        BispectrumResult
        """
        distribution, analysis, seen = self._null, self._analysis, observation_of(field)
        values, powers = distribution.measure(seen)
        pvalue, sample = overall_pvalue(distribution, seen, self._engine(progress, executor))
        weights = analysis.bands**2 * mode_density(self.lmax)
        note = f"The null distribution is fitted to {len(sample)} simulated skies"
        floor = min(sample.floor, 0.05)  # where the fit is validated, for as few as 24 skies
        note += f", so a p-value below {floor:.2g} is rough: calibrate on more to quote one."
        result = BispectrumResult(
            triples=self.triples,
            ell_eff=(weights @ np.arange(self.lmax + 1) / weights.sum(axis=1))[analysis.triples],
            values=values,
            errors=distribution.errors,
            z=values / distribution.errors,
            pvalue=pvalue,
            pvalue_floor=floor,
            _z_error=moments_error(float(deviate_of(pvalue)) ** 2, len(sample)),
            caveats=(
                Caveat("method", note),
                *distribution.caveats(seen, powers),
                *noise_caveats(distribution, seen),
            ),
        )
        return explained(result, seen)

    def fit(
        self, field: NeedletField | Any, shape: Any = "local", *, subtract_lensing: bool = UNSAID
    ) -> BispectrumFit:
        """Fit the amplitude of a bispectrum of known shape, or of several jointly.

        Parameters
        ----------
        field : NeedletField or NmtField
            The map, with its mask and beam.
        shape : str, mapping, or a list of them
            "local", "equilateral" or "orthogonal", for f_NL; "point_sources", which is constant;
            "quadratic", for f in T + f T² before the beam; or "lensing", for the lensing-ISW
            bispectrum. Your own is ``{"name": (f, g, h)}``, for f(l1) g(l2) h(l3) averaged over
            the six orders of the multipoles; or ``{"name": [(f, g, h), ...]}``, for a sum.
        subtract_lensing : bool
            Subtract the lensing-ISW bispectrum. The real sky has it; most simulations do not.
            For a map from a file it must be given, unless it would move no amplitude by 0.3 sigma.

        Returns
        -------
        BispectrumFit
        """
        distribution, seen, shapes = self._null, observation_of(field), listed_shapes(shape)
        if subtract_lensing and "lensing" in shapes:
            raise ValueError("lensing is among the shapes that are fitted: drop subtract_lensing")
        triples, powers = distribution.measure(seen)
        solver = solver_for(distribution, shapes, self._engine())
        solver = solver.widened(added_variance(distribution, seen, solver.weights))
        caveats = [*distribution.caveats(seen, powers), *noise_caveats(distribution, seen)]
        values, errors, bias = solver.weights @ triples, np.sqrt(np.diag(solver.cov)), None
        if subtract_lensing or ("lensing" not in shapes and any(map(is_primordial, shapes))):
            bias = solver.weights @ response(distribution, "lensing", None)
            shift = np.abs(bias / errors).max()
            if subtract_lensing is UNSAID and "lensing" in seen.unstated and shift > NEGLIGIBLE:
                raise ValueError(
                    "the map's file does not say whether its sky is lensed, which would move f_NL "
                    f"by {shift:.2g} sigma: pass subtract_lensing=True (--subtract-lensing) for "
                    "the real sky, or False (--no-subtract-lensing) for a simulation without it"
                )
            values = values - bias * subtract_lensing
            how = (
                "was subtracted"
                if subtract_lensing
                else "was not subtracted: for the real sky, use subtract_lensing"
            )
            text = f"The lensing-ISW bias, of up to {shift:.2f} sigma, {how}."
            caveats.append(Caveat("lensing", text))
        if distribution.simulated is not None:
            text = (
                f"The zero and the errors are those of {solver.error_dof + 1} simulations, "
                "with any lensing that they hold."
            )
            caveats.append(Caveat("method", text))

        z, correlation = solver.deviates(values), correlation_of(solver.cov)

        def shaped(array: Array | None) -> Any:
            alone = isinstance(shape, str | Mapping) and len(shapes) == 1
            return float(array[0]) if alone and array is not None else array

        result = BispectrumFit(
            names=tuple(shapes),
            value=shaped(values),
            error=shaped(errors),
            pvalues=two_sided(z),
            pvalue=float(special.chdtrc(len(z), z @ np.linalg.solve(correlation, z))),
            correlation=correlation,
            lensing_bias=shaped(bias),
            lensing_subtracted=bool(subtract_lensing),
            lmax=self.lmax,
            caveats=tuple(caveats),
        )
        return explained(result, seen)

    def calibrate(
        self,
        n_sims: int | None = None,
        *,
        simulator: Callable[[int], ArrayLike] | None = None,
        files: Sequence[PathLike] | None = None,
        unit: str | None = None,
        column: Any = None,
        hdu: Any = None,
        ordering: str | None = None,
        seed: int = 0,
        executor: Executor | None = None,
        checkpoint: PathLike | None = None,
        progress: Progress | None = None,
    ) -> NeedletBispectrum:
        """A new estimator whose means, errors and overall distribution come from full simulations.

        The filters, the linear term and the response to each shape stay the model's.

        Parameters
        ----------
        n_sims, simulator, files, unit, column, hdu, ordering, seed, executor, checkpoint, progress
            As in `NeedletEstimator.calibrate`.

        Returns
        -------
        NeedletBispectrum
        """
        analysis, null = self._analysis, self._null.null
        campaign = Campaign(n_sims, simulator, files, checkpoint, unit, column, hdu, ordering)
        samples = campaign.run(
            Engine(seed, analysis.field.nthreads, progress, executor),
            analysis.model,
            functools.partial(measure_sky, analysis, null.products),
            statistic="bispectrum",
            top=analysis.top,
            seed=analysis.seed,
            cl=analysis.cl,
            bank=analysis.bank.windows,
        )
        return NeedletBispectrum(NullDistribution(analysis, null, samples))

    def write_to(
        self, path: PathLike, *, overwrite: bool = False, progress: Progress | None = None
    ) -> None:
        """Store the estimator as FITS, with the skies of its overall test.

        Parameters
        ----------
        path : str or pathlib.Path
        overwrite : bool
            Replace a file that exists.
        progress : callable, optional
            Called as ``progress(stage, done, total)``.
        """
        write_bispectrum(path, self._null, overwrite, self._engine(progress))

    @classmethod
    def from_file(cls, path: PathLike, *, nthreads: int | None = None) -> NeedletBispectrum:
        """Load what `write_to` stored.

        Parameters
        ----------
        path : str or pathlib.Path
        nthreads : int, optional
            By default ``OMP_NUM_THREADS``, or all the cores allowed.

        Returns
        -------
        NeedletBispectrum
        """
        return cls(read_bispectrum(path, nthreads))

    def __repr__(self) -> str:
        pixels, count = named(self._analysis.field.pixels), len(self.triples)
        return f"NeedletBispectrum({pixels}, lmax={self.lmax}, {count} triples)"
