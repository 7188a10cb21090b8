"""Channels that would make the ILC cancel what it should keep.

The weights trust each channel's response. If one is off, the channels' differences hold a little of
the preserved component, and the least variance is then had by cancelling it with them.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._core.mask import Mask
from .._model.planck import planck_spectra
from .._sphere.alm import filter_alm, mode_density, to_length, truncate_alm
from .._sphere.grids import gauss_grid
from .._sphere.harmonics import adjoint, synthesis
from .._support.matrices import correlation_of, matrix_power
from .._support.types import Array
from .channels import Channels
from .responses import modified_black_body, power_law

_UNIT_MARGIN = 100  # neighbouring channels may differ by this much more than any sky explains
_TOP = 128
_CELL_MODES = 25  # for each channel, in each cell of scale and sky
_LOSS = 0.015  # a channel is named if it seems to cancel this share of the power ...
_SURE = 5.0  # ... at this many sigma
_LARGEST_GAIN = 0.3


def check_channels(channels: Channels, alms: Sequence[Array]) -> None:
    """Refuse channels in another unit than their neighbours', or that add nothing to the others."""
    top = int(min(100, (channels.gains != 0).all(axis=0).sum() - 1))
    window = np.arange(top + 1.0) * (np.arange(top + 1) >= 2)
    low = np.array([filter_alm(alm, window).ravel() for alm in alms])
    gram = (low @ low.conj().T).real
    sizes, order = np.sqrt(np.diag(gram)), np.argsort(channels.centres)
    if not sizes.all():
        raise ValueError(
            f"{channels.name(int(sizes.argmin()))} has no power at l >= 2: check its map"
        )
    radio, dust = [
        response(channels.centres) for response in (power_law(-3.5), modified_black_body(2.0, 30.0))
    ]
    for a, b in itertools.pairwise(order):
        falls, rises = max(1.0, radio[a] / radio[b]), max(1.0, dust[b] / dust[a])
        if not 1 / (_UNIT_MARGIN * falls) < sizes[b] / sizes[a] < _UNIT_MARGIN * rises:
            raise ValueError(
                f"{channels.name(b)} is {sizes[b] / sizes[a]:.2g} times as bright as "
                f"{channels.name(a)}, which no sky explains, so their units seem mixed: give each "
                "channel's unit with units (--units)"
            )
    values, vectors = np.linalg.eigh(correlation_of(gram))
    if values[0] < 1e-13:
        involved = [channels.name(k) for k in np.flatnonzero(np.abs(vectors[:, 0]) > 0.01)]
        cause = (
            "are the same map"
            if len(involved) == 2
            else "are singular: one is a mix of the others, as without noise"
        )
        raise ValueError(f"{' and '.join(involved)} {cause}: drop one")


@dataclass(frozen=True, eq=False)
class Cells:
    """The channels' covariance in a few bands of multipoles and regions of the sky."""

    precision: Array  # (n_cells, n, n): its inverse, blind to the deprojected components
    n_modes: Array
    cmb: Array  # the variance that Planck's CMB would have
    ell: Array


def cells_of(
    channels: Channels, alms: Sequence[Array], responses: Array, trusted: Mask
) -> Cells | None:
    """Of T or E, on the trusted sky, which is divided by the brightness of the foregrounds."""
    top = int(min(_TOP, (channels.gains != 0).all(axis=0).sum() - 1))
    low, grid = np.array([truncate_alm(alm[0], top) for alm in alms]), gauss_grid(2 * top)
    coarse, share = trusted.pixels.coarser(2 * top), trusted.pixels.mean(trusted.values > 0.3)
    kept = coarse.sample(trusted.pixels.resample(trusted.values > 0.3, coarse), grid) > 0.9
    least = _CELL_MODES * len(alms) / max(share, 1e-9)
    edges = np.geomspace(max(3, math.sqrt(least / 3)), top + 1, 5)
    if not kept.any() or edges[0] > top / 2:
        return None
    cmb = (
        to_length(planck_spectra()["EE" if channels.spin else "TT"], top)
        * channels.beam[: top + 1] ** 2
    )
    rings = grid.rings_with(kept)
    grid, kept = grid.subset(rings), kept[grid.per_point(rings)]
    areas, ell, rows = grid.per_point(grid.area), np.arange(top + 1), []
    for first, end in itertools.pairwise(edges):
        window = (ell >= first) * (ell < end) * np.sqrt(ell)
        maps = synthesis(
            filter_alm(low, window[: math.ceil(end)])[:, None], grid, trusted.nthreads
        )[:, 0]
        differences = np.linalg.svd(responses[:, :1].T)[2][1:] @ maps
        size = np.log(np.square(differences).sum(axis=0) + 1e-300)
        size = adjoint(size[None] - size[kept].mean(), grid, 8, 1)
        brightness, modes = synthesis(size, grid, 1)[0], (2 * ell + 1) @ (window > 0)
        for part in np.array_split(
            np.flatnonzero(kept)[np.argsort(brightness[kept])], int(np.clip(modes / least, 1, 3))
        ):
            cov = (maps[:, part] * areas[part]) @ maps[:, part].T / areas[part].sum()
            scale = np.outer(*[np.diag(cov) ** -0.5] * 2)
            inverse = matrix_power(cov * scale, -1, 1e-14) * scale
            blind = inverse @ responses[:, 1:]
            inverse = inverse - blind @ np.linalg.solve(responses[:, 1:].T @ blind, blind.T)
            rows.append(
                (
                    inverse,
                    modes * areas[part].sum() / (4 * np.pi),
                    cmb * window**2 @ mode_density(top),
                    end,
                )
            )
    return Cells(*map(np.array, zip(*rows, strict=True)))


def _leaving_out(cells: Cells) -> tuple[Array, Array, Array]:
    """By cell: the cleaned power; and for each channel, the gain that would make that power
    largest, and the power without the channel."""
    pull, own = cells.precision.sum(axis=2), np.einsum("ckk->ck", cells.precision)
    total = pull.sum(axis=1, keepdims=True)
    return 1 / total[:, 0], -pull / own, 1 / np.maximum(total - pull**2 / own, 1e-12 * total)


def _wrong_gains(cells: Cells) -> list[tuple[float, int, float]]:
    """The channels that seem off by one gain in every cell: with it, and the power that it costs.

    Noise and foregrounds mimic a gain too, but one that follows their size from cell to cell.
    """
    power, gains, without = _leaving_out(cells)
    own, found = np.einsum("ckk->ck", cells.precision), []
    for k, (gain, mimic) in enumerate(zip(gains.T, 1 / (own * without).T, strict=True)):
        weights = (mimic / cells.n_modes + mimic**2) ** -0.5
        design = np.c_[np.ones(len(gain)), mimic] * weights[:, None]
        inverse = np.linalg.pinv(design)
        best = inverse @ (gain * weights)
        misfit = ((design @ best - gain * weights) ** 2).sum() / (len(gain) - 2)
        error = math.sqrt(inverse[0] @ inverse[0] * max(misfit, 0.1))
        mended = 1 / (1 / without[:, k] + own[:, k] * (best[0] - gain) ** 2)
        loss = -math.expm1(np.average(np.log(power / mended), weights=cells.n_modes))
        if _SURE * error < abs(best[0]) < _LARGEST_GAIN and loss > _LOSS:
            found.append((abs(best[0]), k, best[0], loss))
    return [(gain, k, loss) for _, k, gain, loss in sorted(found)]


def cancelling_channels(channels: Channels, cells: Cells) -> str | None:
    """Words for the channel that cancels the CMB, if one does."""
    power, _, without = _leaving_out(cells)
    level, levels = (
        np.average(np.log(x.T / cells.cmb), axis=-1, weights=cells.n_modes)
        for x in (power, without)
    )
    sigma, found = math.sqrt(2 / cells.n_modes.sum()), _wrong_gains(cells)
    # A map that has all of the CMB's known power has lost none of it.
    if found and abs(level) < 0.2 and level > 2.5 * sigma + math.log1p(-found[0][2]):
        found = []
    if found:
        (gain, k, loss), others = found[0], [channels.name(other[1]) for other in found[1:]]
        loss = max(loss, -math.expm1(level + 2 * sigma))  # what Planck's spectrum shows
        also = f" ({' or '.join(others)} would explain it too)" * bool(others)
        return (
            f"the gain of {channels.name(k)} seems {gain:+.1%} off{also}, which cancels about "
            f"{loss:.0%} of the CMB's power: check its calibration, unit, beam and bandpass"
        )
    if (
        level < math.log(0.7) - 4 * sigma
        and abs(levels[k := int(levels.argmax())]) < 1
        and levels[k] > level + 0.2
    ):
        return (
            f"with {channels.name(k)} the cleaned map has {math.exp(level):.0%} of the CMB's "
            f"power, and without it {math.exp(levels[k]):.0%}: check its content and its unit"
        )
    return None


def noise_note(cells: Cells) -> str | None:
    """Words on the cleaned map's noise, if a test of its power could notice that.

    What each channel alone holds is at least its noise, so this is on the high side.
    """
    power, _, without = _leaving_out(cells)
    shares = np.minimum((1 - power[:, None] / without).sum(axis=1), 1)
    if np.average(shares, weights=cells.n_modes) < math.sqrt(2 / cells.n_modes.sum()):
        return None
    last = cells.ell == cells.ell.max()
    return (
        f"noise may be up to {shares[last].mean():.0%} of the cleaned power at l = "
        f"{cells.ell.max():.0f}, and more above: give it to the tests, or lower their lmax"
    )
