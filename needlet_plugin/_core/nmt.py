"""What a field needs to know about an ``NmtField``, without importing pymaster."""

import functools
from typing import Any

import numpy as np

from .._sphere.arrays import require_ordinary
from .._sphere.coupling import Polarisation
from .._sphere.harmonics import check_iterations
from .._sphere.healpix import nside_of
from .._sphere.healpix_pixels import Healpix
from .._support.types import Array, frozen
from .mask import Mask
from .observation import Observation
from .spectra import plain_beam
from .templates import Templates, without_weights


def check_nmt_field(field: Any) -> None:
    """Refuse whatever is not a HEALPix ``NmtField`` of spin 0 or 2."""
    kinds = {cls.__name__ for cls in type(field).__mro__}
    remedy = "needlets here need a HEALPix map, so pixelise the data and make a NeedletField"
    if "NmtFieldFlat" in kinds:
        raise ValueError(f"flat-sky fields are not supported: {remedy}")
    if "NmtField" not in kinds:
        raise TypeError(
            f"expected a NeedletField or an NmtField, not {type(field).__name__}: "
            "wrap a map as NeedletField(mask, [map])"
        )
    if getattr(field, "is_catalog", False) or any("Catalog" in kind for kind in kinds):
        raise ValueError(f"catalog fields are not supported: {remedy}")
    if not field.minfo.is_healpix:
        raise ValueError(f"CAR fields are not supported: {remedy}")
    if getattr(field, "anisotropic_mask", False):
        raise ValueError("anisotropic masks are not supported: use one mask for Q and U")
    if field.spin not in (0, 2):
        raise ValueError(f"spin-{field.spin} fields are not supported: use spin 0 or 2")


class NmtMask(Mask):
    """The mask of an ``NmtField``, whose alms NaMaster may have already."""

    is_namasters = True

    def __init__(self, field: Any, nthreads: int) -> None:
        weights = frozen(field.get_mask())
        if not (np.isfinite(weights.max()) and weights.min() >= -1e-3 * weights.max()):
            raise ValueError(
                "the NmtField's mask has negative, UNSEEN or NaN weights, as the ringing of "
                "smoothing can give: set those to 0"
            )
        pixels = Healpix(nside_of(len(weights), "the NmtField's mask"))
        super().__init__(weights, pixels, int(field.ainfo_mask.lmax), field.n_iter_mask, nthreads)
        self._known_alm: Array | None = field.alm_mask

    @functools.cached_property
    def alm(self) -> Array:
        return super().alm if self._known_alm is None else frozen(self._known_alm)


def nmt_observation(field: Any, nthreads: int) -> Observation:
    """The view of an ``NmtField``, which shares its arrays."""
    check_nmt_field(field)
    mask, lmax = NmtMask(field, nthreads), int(field.ainfo.lmax)
    keep = max(lmax, mask.pixels.lmax)
    beam = plain_beam(field.beam, lmax, keep)
    if (beam == 1).all():  # NaMaster's way to say that there is no beam
        beam = plain_beam(None, lmax, keep)
    alms = None if field.alm is None else frozen(field.get_alms())
    if alms is not None:
        require_ordinary(alms[:, : lmax + 1].real)
    templates = None
    if field.temp is not None:
        shapes = without_weights(np.array(field.temp), mask.weights)
        templates = Templates(shapes, mask, False, np.array(field.iM))
    return Observation(
        mask,
        Polarisation(int(field.spin), (bool(field.pure_e), bool(field.pure_b))),
        lmax,
        check_iterations(field.n_iter, lmax, mask.grid.nside),
        beam,
        templates=templates,
        lost_templates=0 if templates else int(field.n_temp),
        maps=None if field.maps is None else frozen(field.get_maps()),
        given_alms=alms,
    )
