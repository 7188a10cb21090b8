"""A map with its mask and beam."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._sphere.alm import alm_size
from .._sphere.coupling import Polarisation
from .._sphere.healpix import check_nestable, nside_of, reorder
from .._sphere.pixels import float_type, plain_maps, require_ordinary
from .._sphere.pixwin import pixel_window
from .._sphere.threads import thread_count
from .._support.limits import check_memory, whole_number
from .._support.types import Array, PathLike, frozen
from .._support.warn import warn
from .field_files import FieldFiles, read_field
from .mask import Mask, plain_weights
from .missing import cut_missing, warn_about_map
from .nmt import NmtMask, check_nmt_field
from .spectra import plain_beam


class NeedletField:
    """A HEALPix map with its mask and beam: the role of NaMaster's ``NmtField``.

    The inputs are copied. Harmonic coefficients are computed when first needed, and kept.

    Parameters
    ----------
    mask : array of shape (npix,), or None
        Binary, apodised or any weights. Pixels missing from the maps are added to it.
    maps : array, ``[t]``, ``[q, u]``, or None
        One map is spin 0 and two are spin 2. ``UNSEEN``, NaN and masked entries are missing
        data. None makes a mask-only field for a workspace, and needs `spin`.
    beam : array, optional
        The transfer function b_l from l = 0 to at least `lmax`. It is applied to models; the
        map is never deconvolved.
    pixwin : bool
        Multiply the beam by the HEALPix pixel window.
    nest : bool
        The mask and maps are NESTED. So are all maps that come back.
    lmax : int, optional
        By default ``3 * nside - 1``. At ``2 * nside`` or below the analysis is far quicker.
    n_iter : int
        Iterations of the analysis, as in healpy and NaMaster.
    masked_on_input : bool
        The maps are already multiplied by the mask.
    remove_dipole : bool
        Subtract the monopole and dipole, fitted with the mask as weights (spin 0). The tests
        of `NeedletEstimator` always do.
    spin : {0, 2}, optional
    purify_e, purify_b : bool
        Use pure E or pure B modes. They need a smoothly apodised mask.
    lmax_mask : int, optional
        The band limit of the mask's alms, by default ``3 * nside - 1``.
    dtype : {float64, float32}
        The precision of maps and alms.
    nthreads : int, optional
        By default ``OMP_NUM_THREADS``, or all the cores that the process may use.

    Examples
    --------
    >>> field = NeedletField(None, np.random.default_rng(0).normal(size=768))
    >>> field.nside, field.lmax, field.spin
    (8, 23, 0)
    """

    _dtype: np.dtype[Any] = np.dtype(np.float64)
    _nest = _remove_dipole = False
    _n_templates = 0  # that NaMaster has deprojected
    _coordinates: str | None = None  # as the map's file states them

    def __init__(
        self,
        mask: ArrayLike | None,
        maps: ArrayLike | None,
        *,
        beam: ArrayLike | None = None,
        pixwin: bool = False,
        nest: bool = False,
        lmax: int | None = None,
        n_iter: int = 3,
        masked_on_input: bool = False,
        remove_dipole: bool = False,
        spin: int | None = None,
        purify_e: bool = False,
        purify_b: bool = False,
        lmax_mask: int | None = None,
        dtype: DTypeLike = np.float64,
        nthreads: int | None = None,
    ) -> None:
        self._dtype = float_type(dtype)
        pixels = None if maps is None else plain_maps(maps, self._dtype)
        weights = None if mask is None else plain_weights(mask)
        nside = _common_nside(weights, pixels)
        self._nest, self._remove_dipole = bool(nest), bool(remove_dipole)
        self._polarisation = _polarisation(pixels, spin, (bool(purify_e), bool(purify_b)))
        if nest:
            check_nestable(nside)
            weights = None if weights is None else reorder(weights, to_nest=False)
        if remove_dipole and self.spin:
            raise ValueError("polarisation has no monopole or dipole: drop remove_dipole")
        self._lmax = _band_limit(lmax, "lmax", nside)
        self._n_iter = whole_number(n_iter, "n_iter", 0, 100)
        lmax_mask = _band_limit(lmax_mask, "lmax_mask", nside)
        self._mask = Mask(weights, nside, lmax_mask, 3, thread_count(nthreads))
        self._beam = plain_beam(beam, self._lmax, max(self._lmax, 3 * nside - 1))
        if pixwin:
            self._beam *= pixel_window(nside, len(self._beam) - 1, spin=self.spin)
        self._take(pixels, masked_on_input)
        if self._is_pure and self._mask.is_sharp:
            warn("purification with a binary mask makes the leak worse: apodise the mask")

    def _take(self, pixels: Array | None, masked_on_input: bool) -> None:
        """Mask newly made maps in place, and keep them."""
        self._maps: Array | None = None
        self._unweighted: Array | None = None
        self._alm: Array | None = None
        self._cache: dict[str, Array] = {}  # what the tests derive from these maps
        if pixels is None:
            return
        if self._nest:
            pixels = reorder(pixels, to_nest=False)
        self._mask = cut_missing(pixels, self._mask)
        warn_about_map(pixels, self._mask, masked_on_input)
        if (weights := self._mask.weights) is not None:
            if masked_on_input or self._is_pure:
                np.copyto(pixels, 0, where=weights == 0)
            if self._is_pure:
                self._unweighted = pixels.copy()
                if masked_on_input:
                    np.divide(pixels, weights, out=self._unweighted, where=weights > 0)
            if not masked_on_input:
                pixels *= weights
        if self._remove_dipole:
            pixels = self._mask.weighting().without_dipole(pixels, self.nthreads)
        self._maps = pixels

    @classmethod
    def _blank(
        cls, mask: Mask, polarisation: Polarisation, lmax: int, n_iter: int, beam: Array
    ) -> NeedletField:
        """A mask-only field of parts that are checked already."""
        self = cls.__new__(cls)
        self._mask, self._polarisation, self._beam = mask, polarisation, beam
        self._lmax, self._n_iter = lmax, n_iter
        self._take(None, False)
        return self

    @classmethod
    def from_nmt(cls, nmt_field: Any, *, nthreads: int | None = None) -> NeedletField:
        """The field of a HEALPix ``NmtField``, which shares its arrays and never changes them."""
        check_nmt_field(nmt_field)
        mask, lmax = NmtMask(nmt_field, thread_count(nthreads)), int(nmt_field.ainfo.lmax)
        keep = max(lmax, 3 * mask.nside - 1)
        beam = plain_beam(nmt_field.beam, lmax, keep)
        if (beam == 1).all():  # NaMaster's way to say that there is no beam
            beam = plain_beam(None, lmax, keep)
        pure = bool(nmt_field.pure_e), bool(nmt_field.pure_b)
        polarisation = Polarisation(int(nmt_field.spin), pure)
        self = cls._blank(mask, polarisation, lmax, int(nmt_field.n_iter), beam)
        self._n_templates = int(nmt_field.n_temp)
        if nmt_field.alm is not None:
            self._alm = frozen(nmt_field.get_alms())
            require_ordinary(self._alm[:, : self._lmax + 1].real)
        if nmt_field.maps is not None:
            self._maps = frozen(nmt_field.get_maps())
        return self

    @classmethod
    def from_fits(
        cls,
        map_path: PathLike,
        mask_path: PathLike | None = None,
        unit: str | None = None,
        **options: Any,
    ) -> NeedletField:
        """Read a field from HEALPix FITS files, in µK.

        Parameters
        ----------
        map_path, mask_path : path
        unit : str, optional
            "K", "mK" or "uK" in place of the file's own word, or "none" to convert nothing.
        spin : {0, 2}, optional
            2 reads the Q and U columns. By default the temperature is read.
        column, mask_column : str or int, optional
            By name, or by number from 0. `column` may be a pair, for Q and U.
        hdu, mask_hdu : str or int, optional
        ordering, mask_ordering : {"RING", "NESTED"}, optional
            The ordering of a file that does not state its own.
        resample_mask : bool
            Bring a mask to the map's NSIDE.
        nest : bool
            Make the field NESTED. By default it is RING, whatever the files are.
        **options
            The constructor's other options. `beam` may be the path of a beam file.
        """
        return field_from(read_field(map_path, mask_path, unit, **options))

    def with_maps(self, maps: ArrayLike, *, masked_on_input: bool = False) -> NeedletField:
        """A field of other maps with this mask, beam and settings, which it need not redo."""
        if self._n_templates:
            raise ValueError(
                "this field's templates were deprojected by NaMaster: "
                "make an NmtField for each new map, so that they are deprojected there too"
            )
        pixels = plain_maps(maps, self._dtype)
        expected = (len(self._polarisation.modes), 12 * self.nside**2)
        if pixels.shape != expected:
            raise ValueError(
                f"the maps have shape {pixels.shape}, but this spin-{self.spin} field at "
                f"NSIDE {self.nside} needs {expected}"
            )
        field = copy.copy(self)
        field._take(pixels, masked_on_input)
        return field

    def _settings(self) -> dict[str, Any]:
        """The options, as stored files record them."""
        return {
            "nside": self.nside,
            "spin": self.spin,
            "nest": self._nest,
            "lmax": self._lmax,
            "n_iter": self._n_iter,
            "lmax_mask": self._mask.lmax,
            "n_iter_mask": int(self._mask.n_iter),
            "remove_dipole": self._remove_dipole,
            "purify_e": self._polarisation.pure[0],
            "purify_b": self._polarisation.pure[1],
        }

    def _without_maps(self) -> NeedletField:
        field = copy.copy(self)
        field._n_templates = 0
        field._take(None, False)
        return field

    @property
    def nside(self) -> int:
        return self._mask.nside

    @property
    def lmax(self) -> int:
        return self._lmax

    @property
    def n_iter(self) -> int:
        return self._n_iter

    @property
    def spin(self) -> int:
        return self._polarisation.spin

    @property
    def nest(self) -> bool:
        return self._nest

    @property
    def nthreads(self) -> int:
        return self._mask.nthreads

    @property
    def beam(self) -> Array:
        """The transfer function up to `lmax`, with the pixel window if that was asked for."""
        return frozen(self._beam[: self._lmax + 1])

    @property
    def _is_pure(self) -> bool:
        return any(self._polarisation.pure)

    @property
    def _has_data(self) -> bool:
        return self._maps is not None or self._alm is not None

    def _ordered(self, maps: Array) -> Array:
        """RING maps in the field's own ordering."""
        return reorder(maps, to_nest=True) if self._nest else maps

    def get_mask(self) -> Array:
        """The weights, shape (npix,), with missing pixels cut."""
        weights = self._mask.weights
        return frozen(np.ones(12 * self.nside**2) if weights is None else self._ordered(weights))

    def get_maps(self) -> Array:
        """The maps times the mask, shape (1 or 2, npix)."""
        if self._maps is None:
            raise ValueError("this field is lite or mask-only, and has no maps: make it with them")
        return frozen(self._ordered(self._maps))

    def get_alms(self) -> Array:
        """The alms of the masked maps, shape (1 or 2, n_alm): T, or E and B."""
        if self._alm is None:
            if self._maps is None:
                raise ValueError("this field is mask-only, and has no data: make it with maps")
            self._alm = frozen(self._analyse(self._maps, self._mask, self._unweighted))
        return self._alm

    def _analyse(self, weighted: Array, mask: Mask, unweighted: Array | None = None) -> Array:
        work = weighted.size + 8 * len(weighted) * alm_size(self._lmax)
        check_memory(
            (2 * weighted.size + work) * weighted.itemsize,
            f"the harmonic analysis at NSIDE {self.nside}",
            "lower NSIDE or lmax, or use dtype=numpy.float32",
        )
        return mask.weighting(pure=self._is_pure).analyse(
            weighted, self._polarisation, self._lmax, self._n_iter, self.nthreads, unweighted
        )

    def __repr__(self) -> str:
        return f"NeedletField(nside={self.nside}, spin={self.spin}, lmax={self.lmax})"


def field_from(files: FieldFiles) -> NeedletField:
    field = NeedletField(files.mask, files.maps, **files.options)
    field._coordinates = files.coordinates
    return field


def as_field(field: Any) -> NeedletField:
    """`field` itself, or the view of an ``NmtField``."""
    return field if isinstance(field, NeedletField) else NeedletField.from_nmt(field)


def _common_nside(weights: Array | None, pixels: Array | None) -> int:
    sizes = [
        nside_of(array.shape[-1], "the map") for array in (weights, pixels) if array is not None
    ]
    if not sizes:
        raise ValueError("a field needs a mask or maps, and both are None")
    if sizes[0] != sizes[-1]:
        raise ValueError(
            f"the mask has NSIDE {sizes[0]} and the map has NSIDE {sizes[1]}: resample it with "
            f"healpy.ud_grade(mask.astype(float), {sizes[1]}), or for files pass "
            "resample_mask=True (--resample-mask)"
        )
    return sizes[0]


def _polarisation(pixels: Array | None, spin: int | None, pure: tuple[bool, bool]) -> Polarisation:
    found = spin if pixels is None else 2 * (len(pixels) - 1)
    if found not in (0, 2):
        raise ValueError("a mask-only field needs spin=0 or spin=2")
    if spin not in (None, found):
        raise ValueError(f"spin={spin} does not fit the maps: spin 0 takes [t] and spin 2 [q, u]")
    if any(pure) and not found:
        raise ValueError("only polarisation can be purified: pass [q, u], or drop purify_e/b")
    return Polarisation(int(found), pure)


def _band_limit(lmax: int | None, name: str, nside: int) -> int:
    return 3 * nside - 1 if lmax is None else whole_number(lmax, name, 2, 4 * nside)
