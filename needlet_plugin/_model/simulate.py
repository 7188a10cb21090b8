"""Simulated temperature maps, Gaussian or with a local f_NL."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.spectra import GivenSpectra, plain_beam, require_power, spectra_named
from .._sphere.alm import filter_alm, random_alm
from .._sphere.arrays import real_array
from .._sphere.grids import gauss_grid, healpix_grid
from .._sphere.harmonics import adjoint, synthesis
from .._sphere.threads import ordered_map, thread_count
from .._support.limits import MAX_SKIES, check_memory, check_nside, check_seed, whole_number
from .._support.streams import Stream, generator
from .._support.types import Array, Progress, no_progress
from .planck import planck_spectra
from .primordial import PrimordialTables, tables_for


def _local_term(
    alm: Array, cl: Array, tables: PrimordialTables, nthreads: int, progress: Progress
) -> Array:
    """(3/5) int r**2 alpha_l (B**2)_lm dr, where B is the map of beta_l a_lm / C_l."""
    lmax = len(cl) - 1
    alpha, _, _, beta = tables.radial(lmax)
    beta = np.divide(beta, cl, out=np.zeros_like(beta), where=cl > 0)
    grid, total = gauss_grid(3 * lmax), np.zeros_like(alm)

    def shell(k: int, threads: int) -> Array:
        square = synthesis(filter_alm(alm, beta[k]), grid, threads) ** 2
        return filter_alm(
            adjoint(square, grid, lmax, threads), 0.6 * tables.radial_weights[k] * alpha[k]
        )

    for done, term in enumerate(
        ordered_map(shell, range(len(alpha)), nthreads, small=lmax < 600), 1
    ):
        total += term
        progress("shells of the local term", done, len(alpha))
    return total


def simulate_sky(
    nside: int,
    cl: GivenSpectra | None = None,
    *,
    beam: ArrayLike | None = None,
    fnl: ArrayLike = 0.0,
    lmax: int | None = None,
    cosmology: Any = None,
    seed: int = 0,
    nthreads: int | None = None,
    progress: Progress | None = None,
) -> Array:
    """A simulated temperature map, Gaussian or with a local f_NL.

    The non-Gaussian part has exactly the local bispectrum, to first order in `fnl`. It is not
    meant for the trispectrum.

    Parameters
    ----------
    nside : int
    cl : array or mapping, optional
        C_l in µK² from l = 0. By default that of Planck 2018, which ends at l = 3200.
    beam : array, optional
        The transfer function b_l.
    fnl : float or array
        For several values, there is a map for each, all from the same Gaussian sky.
    lmax : int, optional
        By default ``3 * nside - 1``, or the end of `cl`.
    cosmology : camb.results.CAMBdata, optional
        For the local term. By default that of Planck 2018.

    Returns
    -------
    array of shape (npix,), or (len(fnl), npix)
        In µK and RING order.
    """
    nside, threads, amounts = check_nside(nside), thread_count(nthreads), real_array(fnl, "fnl")
    whole_number(amounts.size, "the number of values of fnl", 0, MAX_SKIES)
    if not np.isfinite(amounts).all():
        raise ValueError(f"fnl must be finite, not {fnl!r}")
    check_memory(
        12 * nside**2 * 8 * (3 + amounts.size),
        f"a sky at NSIDE {nside}",
        "lower NSIDE, or give fewer values of fnl",
    )
    least, most = (
        (2, 3 * nside - 1) if lmax is None else (whole_number(lmax, "lmax", 2, 4 * nside),) * 2
    )
    spectrum = spectra_named(planck_spectra() if cl is None else cl, ["TT"], "cl", least, most)
    require_power(spectrum, "cl")
    transfer = plain_beam(beam, spectrum.shape[1] - 1, spectrum.shape[1] - 1)
    grid = healpix_grid(nside)
    alm = random_alm(spectrum, generator(check_seed(seed), Stream.PLAIN_SKIES), 1)[0].astype(
        complex
    )
    sky = synthesis(filter_alm(alm, transfer), grid, threads)[0]
    local = np.zeros(1)
    if amounts.any():
        term = _local_term(
            alm, spectrum[0], tables_for(cosmology), threads, progress or no_progress
        )
        local = synthesis(filter_alm(term, transfer), grid, threads)[0]
    return sky + amounts[..., None] * local
