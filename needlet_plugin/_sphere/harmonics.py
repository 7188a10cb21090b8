"""Spherical harmonic transforms on any grid of rings.

Maps have shape (..., n_components, n_points) and alms (..., n_components, n_alm), with one
component for spin 0 and two otherwise. The precision follows the input's.
"""

import ducc0
import numpy as np

from .._support.types import Array
from .alm import alm_lmax
from .grids import Grid, defect_grid

_DEFECT_NSIDE = 256


def _interpolate(grid: Grid, lmax: int) -> bool:
    """Whether Legendre sums on fewer rings, interpolated in latitude, are the quicker way."""
    return lmax >= 400 and len(grid.theta) > 1.9 * lmax


def synthesis(alm: Array, grid: Grid, nthreads: int, spin: int = 0) -> Array:
    """The field at the grid's points."""
    lmax = alm_lmax(alm)
    out = np.empty((*alm.shape[:-1], grid.size), alm.real.dtype)
    if lmax < spin:
        return np.zeros_like(out)
    return ducc0.sht.synthesis(
        alm=alm,
        map=out,
        lmax=lmax,
        spin=spin,
        nthreads=nthreads,
        theta_interpol=_interpolate(grid, lmax),
        **grid.ducc_arguments,
    )


def synthesis_of_many(alms: list[Array], grid: Grid, nthreads: int) -> Array:
    """Scalar maps, shape (len(alms), n_rows, n_points), of alms that end at different lmax.

    At low lmax the time goes into planning each ring's FFT, which these maps share.
    """
    if len(alms) == 1:
        return synthesis(alms[0][:, None], grid, nthreads)[None, :, 0]
    rows = [row for alm in alms for row in alm]
    rings = dict(grid.ducc_arguments)
    theta = rings.pop("theta")
    legs = np.zeros((len(rows), len(theta), max(map(alm_lmax, rows)) + 1), rows[0].dtype)
    for leg, row in zip(legs, rows, strict=True):
        lmax = alm_lmax(row)
        ducc0.sht.alm2leg(
            alm=row[None], lmax=lmax, theta=theta, leg=leg[None, :, : lmax + 1], nthreads=nthreads
        )
    out = np.empty((len(rows), grid.size), legs.real.dtype)
    ducc0.sht.leg2map(leg=legs, map=out, nthreads=nthreads, **rings)
    return out.reshape(len(alms), -1, grid.size)


def adjoint(
    maps: Array, grid: Grid, lmax: int, nthreads: int, spin: int = 0, *, weighted: bool = True
) -> Array:
    """The sum over points of map * conj(Y_lm): with the quadrature weights, or without."""
    arguments = {**grid.ducc_arguments, "ringfactor": grid.area if weighted else None}
    if grid.nside >= _DEFECT_NSIDE and maps.ndim == 2:
        rings = _occupied_rings(maps, grid)
        arguments = {k: v if v is None else v[rings] for k, v in arguments.items()}
    return ducc0.sht.adjoint_synthesis(
        map=maps,
        lmax=lmax,
        spin=spin,
        nthreads=nthreads,
        theta_interpol=_interpolate(grid, lmax),
        **arguments,
    )


def _occupied_rings(maps: Array, grid: Grid) -> Array:
    """The rings that a mask has not emptied. The first always counts, so there is one."""
    occupied = (maps[:, grid.ringstart] != 0).any(axis=0)
    occupied[0] = True
    for ring in np.flatnonzero(~occupied):
        start = grid.ringstart[ring]
        occupied[ring] = maps[:, start : start + grid.nphi[ring]].any()
    return occupied


def analysis(
    maps: Array, grid: Grid, lmax: int, n_iter: int, nthreads: int, spin: int = 0
) -> Array:
    """``healpy.map2alm(maps, lmax=lmax, iter=n_iter)``.

    Each Jacobi correction is the quadrature's error applied to the correction before it. For
    lmax <= 2 nside that error lives on a few rings, and the iterations visit only those.
    """
    alm = step = adjoint(maps, grid, lmax, nthreads, spin)
    shortcut = grid.nside >= _DEFECT_NSIDE and lmax <= 2 * grid.nside
    rings = defect_grid(grid.nside) if shortcut else grid
    for _ in range(n_iter):
        echo = adjoint(synthesis(step, rings, nthreads, spin), rings, lmax, nthreads, spin)
        step = echo if shortcut else np.subtract(step, echo, out=echo)
        alm += step
    return alm
