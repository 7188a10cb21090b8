"""Frequency maps brought to one mask, beam and unit."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.footprint import footprint, lacks_plateau
from .._core.mask import Mask
from .._core.matching import require_one_frame
from .._core.observation import Observation
from .._core.spectra import plain_beam
from .._sphere.alm import filter_alm, resized_alm, to_length
from .._sphere.harmonics import analysis
from .._sphere.healpix_pixels import load_pixels
from .._sphere.pixelisation import Pixelisation
from .._support.cache import Cache, Fingerprinted
from .._support.matrices import correlation_of
from .._support.types import Array
from .responses import Passband, modified_black_body, power_law

MAX_CHANNELS = 64
_MOST_GAIN = 100  # a channel is not deconvolved by more than this
_UNIT_MARGIN = 100  # neighbouring channels may differ by this much more than any sky explains


@dataclass(frozen=True, eq=False)
class Channels(Fingerprinted):
    """What stays the same for every set of maps that the weights are applied to."""

    centres: Array  # frequencies in GHz
    gains: Array  # (n_channels, lmax+1): to µK and the common beam; 0 where a channel is unresolved
    beam: Array  # the common one
    mask: Array | None  # the common one
    pixels: Pixelisation  # the finest channel's, in the first one's layout
    spin: int
    coordinates: str | None
    cache: Cache = dataclasses.field(default_factory=lambda: Cache(8), init=False, compare=False)

    def name(self, k: Any) -> str:
        return f"channel {k} ({self.centres[k]:g} GHz)"

    @property
    def lmax(self) -> int:
        return self.gains.shape[1] - 1

    def common_mask(self, nthreads: int) -> Mask:
        return Mask(self.mask, self.pixels, self.pixels.lmax, 3, nthreads)

    def _observed(self, pixels: Pixelisation, nthreads: int) -> Mask:
        """The common mask's footprint, at a channel's own resolution."""
        kept = (
            None
            if self.mask is None
            else 1.0 * (self.pixels.resample(self.mask > 0, pixels) > 1 - 1e-9)
        )
        return Mask(kept, pixels, pixels.lmax, 3, nthreads)

    def alms(self, k: int, seen: Observation) -> Array:
        """A channel's alms in µK at the common beam, with the common mask filled."""
        top = int(np.flatnonzero(self.gains[k])[-1])
        mask = self.cache(self._observed, seen.pixels, seen.nthreads)
        if seen.spin != self.spin or top > seen.pixels.lmax:
            raise ValueError(
                f"{self.name(k)} must have spin {self.spin} and an NSIDE above {top / 3:.0f}"
            )
        own = seen.mask.weights
        if own is not None and not (own > 0).all(
            where=True if mask.weights is None else mask.weights > 0
        ):
            raise ValueError(
                f"{self.name(k)} lacks pixels that the weights' mask keeps: "
                "cut them in the maps that the weights are made from"
            )
        require_one_frame([self.coordinates, seen.coordinates], f"the weights and {self.name(k)}")
        if mask.weights is None and own is None and seen.lmax == top:
            alm = seen.alms()
        else:
            maps = mask.fill(seen.unweighted_maps(self.name(k)))
            alm = analysis(maps, mask.grid, top, seen.n_iter, seen.nthreads, seen.spin)
        return resized_alm(filter_alm(alm, self.gains[k, : top + 1]), self.lmax).astype(
            complex, copy=False
        )


def _common_mask(fields: Sequence[Observation], pixels: Pixelisation) -> Array | None:
    """The least of the masks. Weight maps count by their footprints."""
    common = None
    for seen in {id(seen.mask): seen for seen in fields}.values():
        if not seen.mask.is_uniform:
            mask = footprint(seen.mask) if lacks_plateau(seen) else seen.mask
            assert mask.weights is not None
            own = seen.pixels.resample(mask.weights, pixels) / mask.peak
            common = own if common is None else np.minimum(common, own)
    if common is not None and not common.any():
        raise ValueError("the channels' masks share no pixel: use maps of the same sky")
    return common


def channels_of(
    fields: Sequence[Observation],
    passbands: Sequence[Passband],
    factors: Array,
    beam: Any,
    lmax: int | None,
    needed: int,
) -> Channels:
    """Without `lmax`, as far as `needed` channels resolve the common beam."""
    centres, first = np.array([band.centre for band in passbands]), fields[0]
    names = [f"channel {k} ({centre:g} GHz)" for k, centre in enumerate(centres)]
    framed = next((k for k, seen in enumerate(fields) if seen.coordinates), 0)
    for name, seen in zip(names, fields, strict=True):
        if seen.spin != first.spin:
            raise ValueError(
                f"{name} has spin {seen.spin}, unlike {names[0]}: clean T and Q, U apart"
            )
        require_one_frame(
            [fields[framed].coordinates, seen.coordinates], f"{names[framed]} and {name}"
        )
    finest = max((seen.pixels for seen in fields), key=lambda one: one.lmax)
    pixels = load_pixels(finest.settings() | {"nest": first.pixels.settings()["nest"]})
    reach = [min(f.lmax, f.pixels.lmax) for f in fields]
    top = min(max(reach), pixels.exact_lmax) if lmax is None else lmax
    if beam is None:  # the sharpest of the channels that reach furthest
        sharpest = max(
            range(len(fields)),
            key=lambda k: (min(reach[k], top), fields[k].beam[min(reach[k], top)]),
        )
        beam = fields[sharpest].beam
    common = plain_beam(beam, top, top)
    gains = np.zeros((len(fields), top + 1))
    for row, seen, end, factor in zip(gains, fields, reach, factors, strict=True):
        own = to_length(seen.beam[: end + 1], top)
        own[: seen.spin] = common[: seen.spin]
        resolved = np.logical_and.accumulate(
            (np.abs(common) <= _MOST_GAIN * own) & ((own > 0) | (np.arange(top + 1) < seen.spin))
        )
        row[resolved] = (
            factor * np.divide(common, own, out=np.ones(top + 1), where=own > 0)[resolved]
        )
    if lmax is None:
        gains = gains[:, : max(3, int(((gains != 0).sum(axis=0) >= needed).sum()))]
    for name, row in zip(names, gains, strict=True):
        if not row[2]:
            raise ValueError(f"{name} resolves no multipole of the common beam: check its beam")
    mask, frame = _common_mask(fields, pixels), fields[framed].coordinates
    return Channels(centres, gains, common[: gains.shape[1]], mask, pixels, first.spin, frame)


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
