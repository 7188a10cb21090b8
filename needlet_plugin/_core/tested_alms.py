"""A field's alms as the tests see them."""

import dataclasses

from .._support.types import Array
from .mask import Mask
from .observation import Observation


def tested_alms(field: Observation, cut: Mask | None, fills: bool = True) -> Array:
    """The field's alms with its mask scaled to a peak of 1, or replaced by its footprint `cut`,
    and with no monopole or dipole. The field keeps them for the next test."""
    field.require_sky()
    return (
        field.cache(_on_mask, field, fills)
        if cut is None
        else field.cache(_on_footprint, field, cut)
    )


def _on_mask(field: Observation, fills: bool) -> Array:
    alm = _without_dipole(field, fills)
    return alm if field.mask.peak == 1 else alm / field.mask.peak


def _without_dipole(field: Observation, fills: bool) -> Array:
    if field.is_pure and field.maps is not None and (field.given_alms is not None or not fills):
        # NaMaster's pure modes depend on what lay under the mask, which no simulation can know.
        maps = field.unweighted_maps("a test of pure modes")
        return dataclasses.replace(field, fills=fills, templates=None).observe(maps).alms()
    if field.spin or field.remove_dipole or not field.has_data:
        return field.alms()
    weighting = field.mask.weighting()
    if field.maps is not None:
        return field.analyse(weighting.without_dipole(field.maps, field.nthreads), field.mask)
    alm = field.alms()  # a lite NmtField; the second pass takes out the first one's error
    for _ in range(2):
        dipole = weighting.fitted_dipole(alm, alm.real.dtype, field.nthreads)
        alm = alm - field.analyse(dipole, field.mask)
    return alm


def _on_footprint(field: Observation, cut: Mask) -> Array:
    maps = field.unweighted_maps("a test under a weight map with no plateau")
    maps = cut.weighting().apply(maps)
    if not field.spin:
        maps = cut.weighting().without_dipole(maps, field.nthreads)
    return field.analyse(maps, cut)
