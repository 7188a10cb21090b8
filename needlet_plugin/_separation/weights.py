"""One scale's weights, from the local covariance of the channels' needlet coefficients."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._core.mask import Mask
from .._sphere.alm import (
    FWHM_PER_SIGMA,
    alm_lmax,
    cross_spectrum,
    filter_alm,
    gaussian_beam,
    mode_density,
    smoothed,
    to_length,
    truncate_alm,
)
from .._sphere.grids import Grid, gauss_grid
from .._sphere.harmonics import adjoint, synthesis
from .._sphere.healpix_pixels import even_cells
from .._sphere.legendre import power_spectra
from .._sphere.threads import batches
from .._support.matrices import correlation_of, matrix_power
from .._support.types import Array, summed

_NARROWEST = math.radians(2.5)  # a narrower covariance would only add bias
_REACH = 7.0  # over the kernel's sigma. Cut any shorter, it rings and the covariance turns negative
_FLOOR = 1e-8  # of the mean covariance, which stands in deep under the mask
_KEPT_SCATTER = 0.75  # neighbouring scales share their multipoles, and not their scatter
_LOCAL = 0.06  # the sigma, in radians, over which the noise of a survey is taken to be even
_BRIGHT = 30.0  # a point counts less if its foregrounds' square is this many times the median


@dataclass(frozen=True, eq=False)
class ScaleWeights:
    used: Array  # the channels that resolve this scale
    alms: Array  # of their weights, shape (n_used, n_alm)
    sigma: float  # of the Gaussian that smooths the covariance, in radians; inf for the whole sky
    loss: float  # the share of the preserved component's power that is expected to be lost
    #: The alms of each point's leverage on its own weights, over its weight in the mask; and of
    #: the share of power that the weights' scatter adds. Files of version 1 do not have them.
    leverage: Array | None = None


def _solve(cov: Array, responses: Array) -> Array:
    """R^-1 A (A^T R^-1 A)^-1 e, for each covariance R on the last two axes."""
    scale = np.einsum("...ii->...i", cov) ** -0.5
    unit = cov * scale[..., :, None] * scale[..., None, :] + 1e-13 * np.eye(len(responses))
    columns = responses / np.linalg.norm(responses, axis=0)
    columns = columns * np.linalg.norm(responses[:, 0])
    solved = scale[..., None] * np.linalg.solve(unit, scale[..., None] * columns)
    weights = (solved @ np.linalg.inv(columns.T @ solved)[..., :1])[..., 0]
    # An ill-conditioned covariance leaves the constraints inexact, so they are put right. The
    # quiet channels do that, since even round-off is too much weight for one in the far infrared.
    quiet = scale.reshape(-1, len(responses)).min(axis=0)
    columns_in_units = columns * quiet[:, None]
    norms = np.linalg.norm(columns_in_units, axis=0)
    mend = np.linalg.pinv(columns_in_units / norms) / norms[:, None] * quiet
    return weights + (np.eye(columns.shape[1])[0] - weights @ columns) @ mend


def _whitening(alms: Array, window: Array, responses: Array) -> Array:
    """A filter that flattens the cleaned spectrum, so that all the scale's modes count alike."""
    real = filter_alm(alms, window).view(alms.real.dtype)
    cleaned = _solve(real @ real.T, responses) @ truncate_alm(alms, len(window) - 1)
    spectrum = smoothed(cross_spectrum(cleaned, cleaned)[None])[0]
    return window * (spectrum > 0) / np.sqrt(np.maximum(spectrum, 1e-12 * spectrum.max()))


def blind_to(responses: Array, sizes: Array) -> Array:
    """Rows that span the channels' combinations which hold none of these components.

    Each channel is taken in units of its own size, or the round-off of one in the far infrared
    would swamp the others.
    """
    sizes = np.where(sizes > 0, sizes, 1)
    scaled = responses / sizes[:, None]
    return np.linalg.svd((scaled / np.abs(scaled).max(axis=0)).T)[2][scaled.shape[1] :] / sizes


def _sizes(maps: Array, measure: Array, responses: Array) -> Array:
    """Each point's square of the whitened combinations of channels that hold none of these
    components. The preserved one is among them, so what is judged by this adds no bias."""
    some = maps[:, :: (step := 1 + len(measure) // 200_000)]
    differences = blind_to(responses, np.sqrt(np.einsum("kp,kp->k", some, some)))
    sample = differences @ some
    cov = (sample * measure[::step]) @ sample.T
    sigma = np.sqrt(np.diag(cov))
    whiten = matrix_power(correlation_of(cov), -0.5, 1e-12) / sigma @ differences
    return summed((row @ maps) ** 2 for row in whiten)


def _tempered(sizes: Array, measure: Array) -> Array:
    """Less weight for the points where the foregrounds are bright."""
    step = 1 + len(measure) // 200_000
    typical = np.median(sizes[::step][measure[::step] > 0])
    return measure / np.sqrt(np.maximum(1, sizes / (_BRIGHT * typical)))


def _kernel(sigma: float) -> Array:
    return gaussian_beam(min(sigma, 10.0) * FWHM_PER_SIGMA, math.ceil(_REACH / sigma))


def _coarse_mask(mask: Mask) -> tuple[Grid, Array, Array]:
    """Coarse rings that have weight, the mask on them, and its alms."""
    grid = (cells := even_cells(64)).grid
    kept = np.ones(grid.size) if mask.weights is None else mask.pixels.resample(mask.weights, cells)
    rings = grid.rings_with(kept)
    grid, kept = grid.subset(rings), kept[grid.per_point(rings)]
    return grid, kept, adjoint(kept[None], grid, 64, 1)


def _kernel_width(free: int, n_modes: float, mask: Mask, tolerance: float) -> tuple[float, float]:
    """The narrowest kernel that keeps the loss of power within the tolerance, and that loss.

    Each free weight that is fitted to n modes cancels at most 2 / n of their power. Beside a mask
    the kernel holds fewer modes.
    """
    grid, kept, alm = mask.cache(_coarse_mask, mask)
    sigma = (
        max(math.sqrt(4 * free / (tolerance * n_modes)), _NARROWEST)
        if tolerance and free
        else math.inf
    )
    while True:
        sigma = sigma if sigma < 1.5 else math.inf
        kernel = _kernel(sigma)
        cover = synthesis(filter_alm(alm, kernel[:65]), grid, 1)[0]
        crowding = kept / np.maximum(cover, 1e-3) @ kept / kept.sum()
        loss = float(2 * free * kernel @ (2 * np.arange(len(kernel)) + 1) / n_modes * crowding)
        if loss <= tolerance or sigma == math.inf:
            return sigma, loss
        # The loss falls no faster than the kernel's area grows, so no step that would do is missed.
        sigma *= 1.03 ** max(1, math.floor(math.log(loss / tolerance, 1.03) / 2))


def _measure(mask: Mask, top: int, grid: Grid) -> Array:
    """How much each point counts in a covariance."""
    if mask.weights is None:
        return np.ones(grid.size)
    pixels = mask.pixels.coarser(2 * top)
    return pixels.sample(mask.pixels.resample(mask.weights, pixels), grid)


def _even_leverage(window: Array, kernel: Array) -> Array:
    """Weights that are fitted to a map lower its amplitude by h, and add the share v of its power.

    With K the kernel and xi the coefficients' correlation, h is the integral of K xi**2 for each
    free weight, and v about that of K * K xi**2.
    """
    shape = window**2 / (window**2 @ mode_density(len(window) - 1))
    shape = to_length(power_spectra(shape, 2)[1], len(kernel) - 1)
    return np.array([kernel, kernel**2]) * shape @ mode_density(len(kernel) - 1)


def _leverage(
    even: Array, top: int, sigma: float, parts: Array, grid: Grid, nthreads: int
) -> Array:
    """The alms of h and v. Both are larger than on an `even` sky beside a mask, and where the
    combinations that the weights are free to add are louder than elsewhere under the kernel.
    `parts` are the mask, the covariance's measure, its square, and it times `_sizes`.
    """
    kernel, (h, v) = _kernel(sigma), even
    near = max(min(sigma / 2, _LOCAL), 1.5 / top)
    lmax = max(len(kernel) - 1, min(math.ceil(3.5 / near), top))
    kernel, narrow = to_length(kernel, lmax), gaussian_beam(near * FWHM_PER_SIGMA, lmax)
    coarse = gauss_grid(2 * lmax + 2, exact=True)
    mask, measure, square, loud = adjoint(parts[:, None], grid, lmax, nthreads)
    pairs = (measure, kernel), (square, kernel**0.5), (loud, kernel), (loud, narrow), (mask, narrow)
    cover, squares, around, here, seen = synthesis(
        np.array([filter_alm(*pair) for pair in pairs]), coarse, nthreads
    )[:, 0]
    floor = 0.01 * seen.max()
    level = np.maximum(around, 1e-6 * around.max()) / np.maximum(cover, 1e-6 * cover.max())
    share = np.clip((here / level + floor) / (np.maximum(seen, 0) + floor), 0, 10)
    cover = np.maximum(cover, 0.1 * cover.max())
    maps = share * np.array([h / cover, v * squares / cover**2])
    return adjoint(maps[:, None], coarse, lmax, nthreads)[:, 0]


def _local_covariance(
    maps: Array, measure: Array, grid: Grid, kernel: Array, coarse: Grid, nthreads: int
) -> Array:
    """Of the maps on `grid`, at each point of `coarse`."""
    cov, pairs = np.empty((coarse.size, len(maps), len(maps))), np.tril_indices(len(maps))
    for some in batches(len(pairs[0]), grid.size):
        a, b = (index[some] for index in pairs)
        products = np.empty((len(a), 1, grid.size))
        for first, second, out in zip(a, b, products[:, 0], strict=True):
            np.multiply(maps[first], measure, out=out)
            out *= maps[second]
        alms = adjoint(products, grid, len(kernel) - 1, nthreads)
        smooth = synthesis(filter_alm(alms, kernel), coarse, nthreads) + _FLOOR * alms[..., :1].real
        cov[:, a, b] = cov[:, b, a] = smooth[:, 0].T
    return cov


def scale_weights(
    alms: Array, used: Array, window: Array, responses: Array, mask: Mask, tolerance: float
) -> list[ScaleWeights]:
    """For each mode. `alms`, by mode, and `responses` are those of the channels `used`. The first
    response is preserved."""
    top, nthreads = len(window) - 1, mask.nthreads
    window = window * (np.arange(top + 1) >= 2)
    modes = 2 * np.arange(top + 1) + 1
    n_modes = (modes @ window**2) ** 2 / (modes @ window**4)
    free = len(used) - responses.shape[1]
    sigma, loss = _kernel_width(free, n_modes, mask, tolerance)
    lmax = len(kernel := _kernel(sigma)) - 1
    grid, coarse = (gauss_grid(degree, exact=True) for degree in (2 * top + lmax, 2 * lmax + 2))
    grid = grid.subset(mask.rings_near(grid, mask.pixels.coarser(2 * top).spacing))
    plain, even = _measure(mask, top, grid), free * _even_leverage(window, kernel)

    def of_mode(alms: Array) -> ScaleWeights:
        flat = _whitening(alms, window, responses) if lmax else window
        maps = synthesis(filter_alm(alms, flat)[:, None], grid, nthreads)[:, 0]
        sizes = _sizes(maps, plain, responses[:, :1]) if free else plain
        measure = _tempered(sizes, plain) if lmax else plain
        if free and responses.shape[1] > 1:
            sizes = _sizes(maps, measure, responses)
        cov = _local_covariance(maps, measure, grid, kernel, coarse, nthreads)
        del maps
        weights = np.ascontiguousarray(_solve(cov, responses).T)[:, None]
        parts = np.array([plain, measure, measure**2, measure * sizes])
        leverage = _leverage(even, top, sigma, parts, grid, nthreads)
        return ScaleWeights(
            used, adjoint(weights, coarse, lmax, nthreads)[:, 0], sigma, loss, leverage
        )

    return [of_mode(one) for one in alms]


def combine(
    weights: ScaleWeights,
    alms: Sequence[Array],
    window: Array,
    mask: Mask,
    put_back: tuple[Array | None, float] | None,
) -> Array:
    """The alms of a scale's weighted coefficients, from l = 2 up.

    `put_back` undoes two changes of power. One is what the fit of the weights cancels, which only
    the fitted maps have lost: it is given as the window of that fit. The other is what the weights'
    scatter adds, given as the share to undo.
    """
    top, nthreads = len(window) - 1, mask.nthreads
    grid, above = gauss_grid(2 * top + alm_lmax(weights.alms), exact=True), np.arange(top + 1) >= 2
    total = np.zeros((1, grid.size))
    for some in batches(len(alms), grid.size):
        filtered = filter_alm(np.array(alms[some], complex)[:, None], window * above)
        coefficients = synthesis(filtered, grid, nthreads)
        coefficients *= synthesis(weights.alms[some, None], grid, nthreads)
        for channel in coefficients:
            total += channel
    if put_back is None:
        return adjoint(total, grid, top, nthreads)[0]
    assert weights.leverage is not None
    (fitted, share), (h, v) = put_back, synthesis(weights.leverage[:, None], grid, nthreads)[:, 0]
    added = 1 + share * _KEPT_SCATTER * np.clip(v, 0, 0.3)
    alm = adjoint(total / np.sqrt(added), grid, top, nthreads)[0]
    if fitted is None:
        return alm
    total *= (added - 2 * np.clip(h * _measure(mask, top, grid), 0, 0.3)) ** -0.5 - added**-0.5
    # A multipole loses power in proportion to its part in the fit.
    part, density = (fitted * above) ** 2, mode_density(top)
    part *= part @ density / (part**2 @ density)
    return alm + filter_alm(adjoint(total, grid, top, nthreads)[0], part)
