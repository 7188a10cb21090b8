"""What an estimator is built for, and how it reads a field."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from .._core.bank import NeedletBank
from .._core.footprint import footprint
from .._core.mask import Mask
from .._core.matching import require_same, same_templates
from .._core.observation import Observation
from .._model.sky import SkyModel
from .._support.cache import Fingerprinted
from .._support.streams import Stream, generator
from .._support.types import Array
from .._support.warn import warn


@dataclass(frozen=True, eq=False)
class NullHypothesis(Fingerprinted):
    """The mask, beam, bank, model and options behind an estimator."""

    bank: NeedletBank
    model: SkyModel
    mode: str  # "T", "E" or "B"
    own_spectrum: bool
    uses_footprint: bool
    max_discrepancy: float
    n_draws: int
    seed: int

    @property
    def field(self) -> Observation:
        return self.model.field

    @functools.cached_property
    def mask(self) -> Mask:
        """The mask that the tests apply."""
        return footprint(self.field.mask) if self.uses_footprint else self.field.mask

    @property
    def component(self) -> int:
        return int(self.mode == "B")

    def rng(self, stream: Stream, *index: int) -> np.random.Generator:
        return generator(self.seed, stream, *index)

    def require_model(self) -> None:
        if self.own_spectrum:
            raise ValueError(
                "this estimator's spectrum was fitted to a map, so a test of power would mean "
                "nothing: build it with a model cl"
            )

    def caveats(self, field: Observation) -> tuple[str, ...]:
        """What the null laws do not allow for in this field. Each is also a warning."""
        found = []
        if field.lost_templates or not same_templates(self.field.templates, field.templates):
            found.append(
                "the null laws do not allow for this field's deprojected templates, which take "
                "power from scales with few modes: build the estimator from a field that has the "
                "same templates, and is not lite"
            )
        if field.is_pure and field.maps is None:
            found.append(
                "the pure modes of a lite NmtField depend on what lay under its mask, which the "
                "null laws cannot allow for: make it with lite=False"
            )
        for caveat in found:
            warn(caveat)
        return tuple(f"Warning: {caveat}." for caveat in found)

    def alm_of(self, field: Observation) -> Array:
        """The tested mode's alms, for a field that matches this setting."""
        require_same(self.field, field)
        cut = self.mask if self.uses_footprint else None
        return tested_alms(field, cut, self.field.fills)[self.component]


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
