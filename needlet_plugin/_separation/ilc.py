"""The needlet internal linear combination."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.bank import (
    NeedletBank,
    dual_windows,
    load_bank,
    require_bank,
    scale_index,
    store_bank,
    window_tops,
)
from .._core.field import NeedletField, field_of, observation_of
from .._core.observation import Observation
from .._drawing.sky import draw_sky
from .._io.container import opening, writing
from .._sphere.alm import add_alm, filter_alm, to_length, truncate_alm
from .._sphere.coupling import Polarisation
from .._sphere.harmonics import synthesis
from .._sphere.healpix_pixels import Healpix, load_pixels
from .._sphere.threads import thread_count
from .._support.limits import check_memory, check_nside, whole_number
from .._support.types import Array, Axes, PathLike, Progress, frozen, no_progress
from .channels import MAX_CHANNELS, Channels, channels_of, check_channels
from .responses import component_column, passband_of
from .summary import ILCSummary
from .weights import ScaleWeights, combine, scale_weights

_PEAKS = (0, 40, 80, 150, 256, 400, 600, 900, 1300, 1800, 2400, 3200, 4400, 6000, 8000, 11000)
_KIND = "ilc"
_ARRAYS = ("centres", "gains", "beam", "mask")  # of the channels; the rest are settings


def _listed(components: Any) -> list[Any]:
    alone = isinstance(components, str) or callable(components)
    return (
        [components]
        if alone or (len(components) and isinstance(components[0], numbers.Real))
        else list(components)
    )


def _require_independent(responses: Array, names: Sequence[str], where: str) -> None:
    if len(responses) < responses.shape[1]:
        raise ValueError(
            f"too few channels for {len(names)} constraints ({', '.join(names)}): {where}. "
            "Add channels, deproject less, or use a wider beam or a lower lmax"
        )
    columns = responses / np.maximum(np.linalg.norm(responses, axis=0), 1e-300)
    if np.linalg.matrix_rank(columns, 1e-9) < len(names):
        raise ValueError(
            f"the components {', '.join(names)} cannot be told apart: {where}. Deproject less"
        )


class NeedletILC:
    r"""Weights that combine frequency maps into one of a single component.

    At each scale and place they give the least variance that keeps the component whole:

    .. math:: w = R^{-1} A \, (A^T R^{-1} A)^{-1} e ,

    where R is the local covariance of the channels' needlet coefficients, the columns of A are
    the components' responses, and e picks the first. Make one with `from_fields` or `from_file`.

    References
    ----------
    Delabrouille et al. (2009), A&A 493, 835.
    """

    def __init__(
        self,
        channels: Channels,
        bank: NeedletBank,
        responses: Array,
        names: Sequence[str],
        tolerance: float,
        weights: Sequence[Sequence[ScaleWeights]],
    ) -> None:
        if not isinstance(channels, Channels):
            raise TypeError("make one with NeedletILC.from_fields(fields, frequencies_ghz)")
        self._channels, self._bank, self._responses = channels, bank, responses
        self._names, self._tolerance, self._weights = tuple(names), tolerance, weights
        self._modes = Polarisation(channels.spin).modes

    @classmethod
    def from_fields(
        cls,
        fields: Sequence[NeedletField | Any],
        frequencies_ghz: Sequence[Any],
        *,
        bank: NeedletBank | None = None,
        beam: ArrayLike | None = None,
        preserve: Any = "cmb",
        deproject: Any = (),
        tolerance: float = 0.04,
        units: Sequence[str] | None = None,
        progress: Progress | None = None,
    ) -> NeedletILC:
        """Find the weights for a set of frequency maps.

        Parameters
        ----------
        fields : list of NeedletField or NmtField
            One for each channel, all of spin 0 or all of spin 2, each with its own beam. They may
            differ in NSIDE, lmax and mask; the sky that any of them cuts is cut in all.
        frequencies_ghz : list
            For each channel its frequency, or its bandpass as (frequencies, transmissions).
        bank : NeedletBank, optional
            By default cosine bands that peak at l = 0, 40, 80, 150, 256, 400, ..., up to twice
            the highest NSIDE.
        beam : array, optional
            The cleaned map's; by default the sharpest channel's. A channel is left out of the
            scales where it would have to be deconvolved by more than 100.
        preserve : str, callable or array
            "cmb", "tsz" (which gives Compton's y), "dust" or "synchrotron"; what `power_law` or
            `modified_black_body` returns, or any function from GHz to thermodynamic temperature;
            or each channel's response in that unit.
        deproject : list
            Components, given in the same way, that the weights must cancel exactly.
        tolerance : float
            The share of the preserved component's power that may be lost to ILC bias. A larger
            one lets the weights follow the foregrounds more closely; 0 makes them constant.
        units : list of str, optional
            Each channel's, if the fields are not in thermodynamic µK: K, mK or uK, with "_RJ" for
            antenna temperature, or MJy/sr.
        """
        seen, report = [observation_of(field) for field in fields], progress or no_progress
        whole_number(len(seen), "the number of channels", 1, MAX_CHANNELS)
        if not 0 <= tolerance <= 0.5:
            raise ValueError(f"tolerance is a share from 0 to 0.5, such as 0.04, not {tolerance!r}")
        if {len(frequencies_ghz), len(seen if units is None else units)} != {len(seen)}:
            raise ValueError(
                f"there are {len(seen)} channels: give each its frequency, and its unit if "
                "any has one"
            )
        passbands, factors = [], np.ones(len(seen))
        for k, given in enumerate(frequencies_ghz):
            try:
                passbands.append(passband_of(given))
                factors[k] = 1 if units is None else passbands[k].to_microkelvin(units[k])
            except ValueError as error:
                raise ValueError(f"channel {k}: {error}") from None
        names, columns = zip(
            *(component_column(c, passbands) for c in (preserve, *_listed(deproject))), strict=True
        )
        responses = np.column_stack(columns)
        listing = ", ".join(f"{band.centre:g}" for band in passbands)
        _require_independent(responses, names, f"the channels are at {listing} GHz")
        if len(seen) < 2:
            raise ValueError(
                f"too few channels: there is only one, at {listing} GHz, so add another"
            )
        lmax = None if bank is None else require_bank(bank, max(f.lmax for f in seen)).lmax
        channels = channels_of(seen, passbands, factors, beam, lmax, len(names))
        if bank is None:
            bank = NeedletBank.cosine(
                [*(ell for ell in _PEAKS if ell < 0.85 * channels.lmax), channels.lmax]
            )
        dual_windows(bank)  # refuses a bank with gaps before any work
        if not bank.windows[:, 2:].any(axis=1).all():
            bank = bank.merge_coarse(bank.j[bank.windows[:, 2:].any(axis=1)][0])
        check_memory(
            8 * 2 * channels.lmax**2 * (len(seen) * (2 + channels.spin / 4) + 5),
            f"an ILC of {len(seen)} channels",
            "lower the bank's lmax",
        )
        windows = _windows(bank)
        used = [np.flatnonzero(channels.gains[:, len(window) - 1]) for window in windows]
        for j, some in zip(bank.j, used, strict=True):
            listing = " and ".join(map(channels.name, some)) or "none"
            _require_independent(responses[some], names, f"scale {j} is resolved by {listing}")

        weights: list[list[ScaleWeights]] = []
        ilc = cls(channels, bank, responses, names, tolerance, weights)
        alms = ilc._alms(seen, report)
        check_channels(channels, alms)
        mask = channels.common_mask(seen[0].nthreads)
        for m, mode in enumerate(ilc._modes):
            weights.append([])
            for window, some in zip(windows, used, strict=True):
                low = np.array([truncate_alm(alms[k][m], len(window) - 1) for k in some])
                weights[m].append(
                    scale_weights(low, some, window, responses[some], mask, tolerance)
                )
                report(f"weights of {mode}", len(weights[m]), len(windows))
        return ilc

    def _alms(self, fields: Sequence[Observation], progress: Progress) -> list[Array]:
        """Each channel's, shape (n_modes, n_alm). The fields keep theirs, for `apply`."""
        alms = []
        for k, seen in enumerate(fields):
            alms.append(seen.cache(self._channels.alms, k, seen))
            progress("channels", k + 1, len(fields))
        return alms

    @property
    def bank(self) -> NeedletBank:
        """The windows."""
        return self._bank

    @property
    def responses(self) -> Array:
        """Each channel's response to the preserved component, then to each deprojected one."""
        return frozen(self._responses)

    @property
    def summary(self) -> ILCSummary:
        """The mean weights and the expected bias at each scale."""
        rows, count = [one for mode in self._weights for one in mode], len(self._modes)
        means = np.zeros((len(rows), len(self._responses)))
        for row, one in zip(means, rows, strict=True):
            row[one.used] = one.alms[:, 0].real / math.sqrt(4 * np.pi)
        bias, j = np.array([one.loss for one in rows]), np.tile(self._bank.j, count)
        others = ", ".join(self._names[1:]) or "nothing"
        notes = [
            f"It preserves {self._names[0]}, and deprojects {others}. "
            f"Up to {bias.max():.1%} of the preserved power is lost to ILC bias."
        ]
        if self._tolerance and (over := sorted(set(j[bias > self._tolerance].tolist()))):
            notes.append(
                f"Warning: at j = {over} even the whole observed sky has too few modes for "
                "the tolerance: use wider bands."
            )
        return ILCSummary(
            mode=np.repeat(list(self._modes), len(self._bank)),
            j=j,
            ell_ranges=np.tile(self._bank.ell_ranges, (count, 1)),
            fwhm_deg=np.minimum(
                np.degrees([one.sigma for one in rows]) * math.sqrt(8 * math.log(2)), 360
            ),
            bias=bias,
            frequencies_ghz=self._channels.centres,
            mean_weights=means,
            tolerance=self._tolerance,
            notes=tuple(notes),
        )

    def apply(
        self, fields: Sequence[NeedletField | Any], *, progress: Progress | None = None
    ) -> NeedletField:
        """Combine a map for each channel: those that gave the weights, or any others.

        Parameters
        ----------
        fields : list of NeedletField, NmtField or arrays
            Such as splits, noise or simulations. Each is taken to have its channel's beam and
            unit. An array is an unmasked map, or ``[q, u]``, in the first channel's ordering.

        Returns
        -------
        NeedletField
            At the highest NSIDE, with the common mask and beam. The map ends at the bank's lmax,
            and so does its beam.
        """
        channels, report = self._channels, progress or no_progress
        if len(fields) != len(channels.centres):
            raise ValueError(
                f"the weights are for {len(channels.centres)} channels, not {len(fields)}"
            )
        seen = [
            observation_of(
                NeedletField(None, one, nest=channels.pixels.settings()["nest"])
                if isinstance(one, np.ndarray | list | tuple)
                else one
            )
            for one in fields
        ]
        alms, threads, duals = self._alms(seen, report), seen[0].nthreads, dual_windows(self._bank)
        cleaned = np.zeros(alms[0].shape, complex)
        for m, mode in enumerate(self._modes):
            for done, (window, dual, weights) in enumerate(
                zip(_windows(self._bank), duals, self._weights[m], strict=True), 1
            ):
                low = [truncate_alm(alms[k][m], len(window) - 1) for k in weights.used]
                add_alm(
                    cleaned[m],
                    filter_alm(
                        combine(weights, low, window, threads),
                        dual[: len(window)] * (np.arange(len(window)) >= 2),
                    ),
                )
                report(f"cleaning {mode}", done, len(duals))
        if not channels.spin:
            # The monopole and dipole take the mean weights, so that offsets do not become
            # structure.
            add_alm(
                cleaned,
                np.tensordot(self.summary.mean_weights[0], [truncate_alm(a, 1) for a in alms], 1),
            )
        mask = channels.common_mask(threads)
        beam = to_length(channels.beam, max(channels.lmax, channels.pixels.lmax))
        result = Observation(
            mask,
            Polarisation(channels.spin),
            channels.lmax,
            3,
            beam,
            coordinates=channels.coordinates,
        )
        return field_of(result.observe(synthesis(cleaned, mask.grid, threads, channels.spin)))

    def get_weights(self, j: int, *, mode: str | None = None, nside: int | None = None) -> Array:
        """The weights of one scale, as maps. They multiply coefficients in µK at the common beam.

        Parameters
        ----------
        mode : {"T", "E", "B"}, optional
            By default the first.
        nside : int, optional
            By default the cleaned map's.

        Returns
        -------
        array of shape (n_channels, npix)
            In the cleaned map's ordering.
        """
        if (mode := mode or self._modes[0]) not in list(self._modes):
            raise ValueError(f"mode must be one of {list(self._modes)}, not {mode!r}")
        weights = self._weights[self._modes.index(mode)][scale_index(self._bank.j, j, "the ILC")]
        pixels = self._channels.pixels
        if nside is not None:
            pixels = load_pixels(pixels.settings() | {"nside": check_nside(nside)})
        grid = pixels.grid
        check_memory(
            24 * len(self._responses) * grid.size, f"the weights at {pixels}", "lower nside"
        )
        maps = np.zeros((len(self._responses), grid.size))
        maps[weights.used] = synthesis(weights.alms[:, None], grid, thread_count(None))[:, 0]
        return pixels.to_user(maps)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        j: int | None = None,
        channel: int = 0,
        mode: str | None = None,
    ) -> Axes:
        """Draw the mean weights by scale; or, with `j`, one channel's weights on the sky.

        Parameters
        ----------
        j : int, optional
        channel : int
            Its position, from 0.
        mode : {"T", "E", "B"}, optional
        """
        if j is None:
            return self.summary.plot(ax, mode=mode)
        channels = self._channels
        values = self.get_weights(j, mode=mode, nside=64)[
            whole_number(channel, "channel", 0, len(channels.centres) - 1)
        ]
        values = Healpix(64, channels.pixels.settings()["nest"]).from_user(values)
        ax = draw_sky(
            ax, values, channels.mask, nest=False, centre=float(np.median(values)), label="weight"
        )
        ax.set_title(
            f"Weights of {channels.name(channel)} at scale {j} of {mode or self._modes[0]}"
        )
        return ax

    def write_to(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Store the weights as FITS."""
        with writing(path, _KIND, overwrite) as (writer, settings):
            for name in _ARRAYS:
                writer.add(name.upper(), getattr(self._channels, name))
            settings.update(
                self._channels.pixels.settings(),
                spin=self._channels.spin,
                coordinates=self._channels.coordinates,
            )
            writer.add("RESPONSES", self._responses)
            for mode, scales in zip(self._modes, self._weights, strict=True):
                settings[mode] = [[one.used.tolist(), 1 / one.sigma, one.loss] for one in scales]
                for j, one in zip(self._bank.j, scales, strict=True):
                    writer.add(f"WEIGHTS_{mode}{j}", one.alms)
            settings.update(
                bank=store_bank(writer, self._bank),
                components=self._names,
                tolerance=self._tolerance,
            )

    @classmethod
    def from_file(cls, path: PathLike) -> NeedletILC:
        """Load what `write_to` stored."""
        with opening(path, _KIND) as stored:
            s, bank = stored.settings, load_bank(stored)
            parts: dict[str, Any] = {k: stored.get(k.upper()) for k in _ARRAYS}
            parts |= {"pixels": load_pixels(s), "spin": s["spin"], "coordinates": s["coordinates"]}
            weights = [
                [
                    ScaleWeights(
                        np.array(used),
                        stored[f"WEIGHTS_{mode}{j}"],
                        1 / inverse if inverse else math.inf,
                        loss,
                    )
                    for j, (used, inverse, loss) in zip(bank.j, s[mode], strict=True)
                ]
                for mode in Polarisation(s["spin"]).modes
            ]
            return cls(
                Channels(**parts),
                bank,
                stored["RESPONSES"],
                s["components"],
                s["tolerance"],
                weights,
            )

    def _repr_html_(self) -> str:
        return self.summary._repr_html_()

    def __repr__(self) -> str:
        return repr(self.summary)


def _windows(bank: NeedletBank) -> list[Array]:
    """Each up to its own top, which is at least l = 2."""
    return [
        window[: max(top, 2) + 1]
        for window, top in zip(bank.windows, window_tops(bank), strict=True)
    ]
