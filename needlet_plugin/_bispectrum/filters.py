"""The fixed part of a bispectrum analysis: filters, weights, and what theory says of them."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.bank import NeedletBank, require_bank
from .._core.matching import require_same
from .._core.observation import Observation
from .._core.spectra import spectra_named
from .._core.unstated import require_window
from .._model.arguments import tested_model
from .._model.filled import FilledView, bright_limit
from .._model.noise import is_uneven
from .._model.planck import planck_spectra
from .._model.primordial import PrimordialTables, tables_for
from .._model.sky import SkyModel
from .._sphere.alm import mode_density
from .._support.cache import Fingerprinted
from .._support.limits import check_seed
from .._support.types import Array
from .._support.units import T_CMB
from .integrator import Integrator
from .shapes import Terms
from .splits import equally_weighted, model_of_splits
from .theory import Products, default_bank, triangles, whole_sky_means


@dataclass(frozen=True, eq=False)
class Analysis(Fingerprinted):
    bank: NeedletBank
    model: SkyModel
    cl: Array  # the sky's spectrum, with no beam
    top: int  # the last multipole that is used
    tables: PrimordialTables
    seed: int

    def __getstate__(self) -> dict[str, Any]:
        """Without the covariance, which workers do not need."""
        return {
            name: value for name, value in vars(self).items() if name not in ("cov", "_products")
        }

    @property
    def field(self) -> Observation:
        return self.model.field

    @functools.cached_property
    def view(self) -> FilledView:
        return FilledView(self.field)

    @functools.cached_property
    def _usable(self) -> Array:
        """u_a = b_a**2 for every scale, where it is used."""
        squares = self.bank.windows[:, : self.top + 1] ** 2
        squares = squares * (squares > 1e-6 * squares.max(axis=1, keepdims=True))
        return squares * (np.arange(self.top + 1) >= max(2, self.model.lmin))

    @functools.cached_property
    def j(self) -> Array:
        return self.bank.j[self._usable.any(axis=1)]

    @functools.cached_property
    def bands(self) -> Array:
        return self._usable[self._usable.any(axis=1)]

    @functools.cached_property
    def total(self) -> Array:
        return self.model.total()[0, : self.top + 1]

    @functools.cached_property
    def filters(self) -> Array:
        return self.bands / np.sqrt(np.maximum(self.total, 1e-12 * self.total.max()))

    @functools.cached_property
    def triples(self) -> Array:
        """Of positions. Multipoles with an odd sum add nothing, which rules out a few more."""
        found = triangles(self.bands)
        whole_sky = Products(self.bands, np.array([4 * np.pi]))
        scale = np.sqrt(np.diag(whole_sky.of_two()))[found].prod(axis=1)
        variances = whole_sky.covariance(found, found) / scale
        return found[variances > 1e-9 * variances.max(initial=0)]

    @functools.cached_property
    def noise_shares(self) -> Array:
        """The share of each scale's variance that is uneven noise."""
        power = self.filters**2 * self.model.noise.uneven_power(self.top)
        return power @ mode_density(self.top) / np.diag(self.zero_lag)

    @functools.cached_property
    def zero_lag(self) -> Array:
        """<x_a x_b> on an even sky."""
        return (self.bands * mode_density(self.top)) @ self.bands.T

    @functools.cached_property
    def unevenness(self) -> Array | None:
        """The noise variance over its mean, less 1; None if it is even."""
        noise = self.model.noise
        return (
            noise.white / noise.level - 1 if noise.white is not None and is_uneven(noise) else None
        )

    @functools.cached_property
    def weights(self) -> Array:
        """The mask, with less weight where the noise is high."""
        if self.unevenness is None:
            return self.view.weights
        power = self.model.noise.uneven_power(self.top)
        noisy = np.ravel(power / np.maximum(self.total, 1e-300))[2:]
        share = np.average(noisy, weights=np.arange(2, self.top + 1) * (1.001 - noisy) ** 2)
        return self.view.weights / (1.001 + share * self.unevenness)

    @functools.cached_property
    def integrator(self) -> Integrator:
        return Integrator(self.filters, self.triples, self.weights, self.field)

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether theory alone gives every mean and covariance."""
        return (
            self.field.mask.is_uniform and self.unevenness is None and self.field.templates is None
        )

    @functools.cached_property
    def _products(self) -> Products:
        even = self.field.mask.is_uniform and self.unevenness is None
        return Products(
            self.bands, np.array([4 * np.pi]) if even else self.integrator.mask_spectrum()
        )

    @functools.cached_property
    def cov(self) -> Array:
        """Of the triples, had the sky under the mask been known and the noise been even."""
        return self._products.matrix(self.triples)

    @functools.cached_property
    def power_cov(self) -> Array:
        """Of the scales' powers, over their means."""
        means = self.integrator.area * np.diag(self.zero_lag)
        return 2 * self._products.of_two() / np.outer(means, means)

    @functools.cached_property
    def microkelvin(self) -> float:
        """1 µK, in which the cosmology's tables are, in the unit that the model shows."""
        planck = planck_spectra()["TT"][: self.top + 1]
        if not (known := (self.cl[: len(planck)] > 0) & (planck > 0)).any():
            return 1.0
        ratio = math.sqrt(np.median(self.cl[: len(planck)][known] / planck[known]))
        for unit in (1e-3, 1e-6, 1e-6 / T_CMB):
            if 0.7 < ratio / unit < 1.4:
                return unit
        if not 0.03 < ratio < 30:
            raise ValueError(
                f"the model has {ratio**2:.1g} times the CMB's power in µK², so its unit is not "
                "known, and f_NL depends on that: give the map in µK and cl in µK²"
            )
        return 1.0

    def alm_of(self, seen: Observation) -> Array:
        require_same(self.field, seen, "bispectrum", "NeedletBispectrum.from_field")
        require_window(seen, self.top, self.model.sky_share(0, self.top))
        if self.model.noise.coloured is not None:
            seen = equally_weighted(seen)
        return self.view.alms(seen, self.top)[0]

    def means(self, terms: Terms) -> Array:
        """The triples' means for a bispectrum, had the sky under the mask been known."""
        filters = self.filters * self.field.beam[: self.top + 1]
        return (
            whole_sky_means(filters, self.triples, terms, self.field.nthreads)
            * self.integrator.area
            / (4 * np.pi)
        )


def analysis_for(
    field: Observation,
    cl: Any,
    bank: Any,
    noise: Any,
    noise_variance: Any,
    cosmology: Any,
    seed: int,
) -> Analysis:
    if field.spin:
        raise ValueError("the bispectrum is that of temperature: pass a field of one map")
    if cl is None:
        raise ValueError("a bispectrum needs a model for its weights and errors: pass cl")
    model = tested_model(field, cl, noise, noise_variance)
    model = model_of_splits(model, field) if model.uses_splits else model.in_pixels()
    top = min(
        field.lmax, field.pixels.exact_lmax, bright_limit(model.total()[0]), model.known, field.end
    )
    bank = default_bank(top) if bank is None else require_bank(bank, field.lmax)
    top = min(top, bank.lmax)
    FilledView(field).require_room(top)
    require_window(field, top, model.sky_share(0, top))
    sky = spectra_named(cl, ["TT"], "spectrum", top)[0] * (np.arange(top + 1) >= 2)
    analysis = Analysis(bank, model, sky, top, tables_for(cosmology), check_seed(seed))
    if not len(analysis.j) or not len(analysis.triples):
        raise ValueError(f"no three scales form a triangle from l = 2 to {top}: use another bank")
    return analysis
