"""How strongly each channel sees each component, in thermodynamic µK."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._sphere.arrays import real_array
from .._support.types import Array
from .._support.units import T_CMB, jansky_per_microkelvin
from .bandpass import Bandpass, seen_through

#: From frequencies in GHz to thermodynamic µK for each unit of a component.
Response: TypeAlias = Callable[[Array], Array]


def _over_kelvin(frequency_ghz: Array) -> Array:
    """h nu / k, in kelvin."""
    from astropy import constants, units

    return (constants.h * frequency_ghz * units.GHz / constants.k_B).to_value(units.K)


def _thermal_sz(frequency_ghz: Array) -> Array:
    x = _over_kelvin(frequency_ghz) / T_CMB
    return T_CMB * 1e6 * (x / np.tanh(x / 2) - 4)


@dataclass(frozen=True)
class Emission:
    """A power law in antenna temperature; or, with a `temperature`, a modified black body."""

    index: float
    temperature: float | None
    reference_ghz: float
    varied: str | None = None  # the parameter in which this is the derivative

    def derivative(self, parameter: str) -> Response:
        """The response's change with its "index" or its "temperature"."""
        if self.varied or parameter not in ("index", "temperature")[: 1 + bool(self.temperature)]:
            raise ValueError(
                f"{self} has no derivative in {parameter!r}: use its index or temperature"
            )
        return dataclasses.replace(self, varied=parameter)

    def __call__(self, frequency_ghz: Any) -> Array:
        nu = np.r_[self.reference_ghz, frequency_ghz]
        values = nu ** (self.index + 2) / jansky_per_microkelvin(nu)
        if self.temperature is not None:
            x = _over_kelvin(nu) / self.temperature
            values *= nu / np.expm1(x)
        if self.varied is None:
            return values[1:] / values[0]
        slope = np.log(nu)
        if self.temperature and self.varied == "temperature":
            slope = -x / np.expm1(-x) / self.temperature
        return values[1:] / values[0] * (slope[1:] - slope[0])

    def __str__(self) -> str:
        end = f"/{self.varied}" * bool(self.varied)
        if self.temperature is None:
            return f"power_law:{self.index:g}{end}"
        return f"mbb:{self.index:g}:{self.temperature:g}{end}"


def power_law(index: float = -3.0, reference_ghz: float = 30.0) -> Emission:
    r"""The response of a component whose antenna temperature goes as :math:`\nu^\beta`.

    Parameters
    ----------
    index : float
        About -3 for synchrotron emission, and -2.1 for free-free.
    reference_ghz : float
        The frequency at which the response is 1.

    Returns
    -------
    callable
        From frequencies in GHz to thermodynamic temperature, for `NeedletILC.from_fields`. Its
        ``derivative("index")`` is another such, which deprojects a change of the index.
    """
    return Emission(float(index), None, float(reference_ghz))


def modified_black_body(
    index: float = 1.54, temperature: float = 20.0, reference_ghz: float = 353.0
) -> Emission:
    r"""The response of thermal dust, whose intensity goes as :math:`\nu^\beta B_\nu(T)`.

    Parameters
    ----------
    index : float
    temperature : float
        In kelvin.
    reference_ghz : float
        The frequency at which the response is 1.

    Returns
    -------
    callable
        From frequencies in GHz to thermodynamic temperature, for `NeedletILC.from_fields`. Its
        ``derivative("index")`` and ``derivative("temperature")`` deproject a change of those.
    """
    if not temperature > 0:
        raise ValueError(f"temperature is in kelvin and above 0, unlike {temperature!r}")
    return Emission(float(index), float(temperature), float(reference_ghz))


_NAMED: dict[str, Response] = {
    "cmb": np.ones_like,
    "tsz": _thermal_sz,
    "dust": modified_black_body(),
    "synchrotron": power_law(),
    "cib": modified_black_body(1.2, 24.0),  # as pyilc has it by default
}


def component_column(component: Any, passbands: Sequence[Bandpass]) -> tuple[str, Array]:
    """A component's name, and each channel's response to it."""
    name = (
        component.lower()
        if isinstance(component, str)
        else str(component)
        if isinstance(component, Emission)
        else "custom"
    )
    if isinstance(component, str) and name not in _NAMED:
        raise ValueError(
            f"there is no component {component!r}: use {', '.join(_NAMED)}, power_law(...), "
            "modified_black_body(...), or each channel's response"
        )
    response = _NAMED.get(name, component)
    column = (
        np.array([seen_through(band, response) for band in passbands])
        if callable(response)
        else real_array(response, "a response").astype(float)
    )
    if column.shape != (len(passbands),) or not np.isfinite(column).all() or not column.any():
        raise ValueError(
            f"a response is {len(passbands)} finite numbers, one for each channel, not all 0"
        )
    return name, column


def _listed(components: Any) -> list[Any]:
    if components is None:
        return []
    alone = isinstance(components, str) or callable(components)
    return (
        [components]
        if alone or (len(components) and isinstance(components[0], numbers.Real))
        else list(components)
    )


def components_of(
    preserve: Any, deproject: Any, bands: Sequence[Bandpass]
) -> tuple[Array, tuple[str, ...], dict[int, list[int]] | None]:
    """Their responses and names; and if they differ by scale, each scale's positions among them."""
    found = [component_column(preserve, bands)]
    by_scale: dict[int, list[int]] = {}
    if not isinstance(deproject, Mapping):
        found += [component_column(one, bands) for one in _listed(deproject)]
    for j, some in deproject.items() if isinstance(deproject, Mapping) else ():
        by_scale[j] = []
        for name, column in (component_column(one, bands) for one in _listed(some)):
            same = [k for k, old in enumerate(found) if k and np.array_equal(old[1], column)]
            found += [(name, column)] * (not same)
            by_scale[j].append(same[0] if same else len(found) - 1)
    names, columns = zip(*found, strict=True)
    return np.column_stack(columns), names, by_scale if isinstance(deproject, Mapping) else None
