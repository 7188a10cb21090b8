"""What an estimator is built for, and how it reads a field."""

import functools
from dataclasses import dataclass

import numpy as np

from .._core.bank import NeedletBank
from .._core.footprint import footprint
from .._core.mask import Mask
from .._core.matching import require_same, same_templates
from .._core.observation import Observation
from .._core.tested_alms import tested_alms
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
