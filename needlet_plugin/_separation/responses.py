"""How strongly each channel sees each component, in thermodynamic µK."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._sphere.arrays import real_array
from .._support.types import Array
from .._support.units import T_CMB, jansky_per_microkelvin, to_microkelvin

#: From frequencies in GHz to thermodynamic µK for each unit of a component.
Response: TypeAlias = Callable[[Array], Array]


def _over_kelvin(frequency_ghz: Array) -> Array:
    """h nu / k, in kelvin."""
    from astropy import constants, units

    return (constants.h * frequency_ghz * units.GHz / constants.k_B).to_value(units.K)


def _rayleigh_jeans(frequency_ghz: Array) -> Array:
    """The intensity, in Jy per steradian, of 1 µK of antenna temperature."""
    from astropy import units

    equivalence = units.brightness_temperature(frequency_ghz * units.GHz)
    return (1e-6 * units.K).to_value(units.Jy / units.sr, equivalence)


def _thermal_sz(frequency_ghz: Array) -> Array:
    x = _over_kelvin(frequency_ghz) / T_CMB
    return T_CMB * 1e6 * (x / np.tanh(x / 2) - 4)


def _from_intensity(intensity: Response, reference_ghz: float) -> Response:
    def response(frequency_ghz: Array) -> Array:
        both = np.r_[reference_ghz, frequency_ghz]
        values = intensity(both) / jansky_per_microkelvin(both)
        return values[1:] / values[0]

    return response


def power_law(index: float = -3.0, reference_ghz: float = 30.0) -> Response:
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
        From frequencies in GHz to thermodynamic temperature, for `NeedletILC.from_fields`.
    """
    return _from_intensity(lambda nu: nu ** (index + 2.0), reference_ghz)


def modified_black_body(
    index: float = 1.54, temperature: float = 20.0, reference_ghz: float = 353.0
) -> Response:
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
        From frequencies in GHz to thermodynamic temperature, for `NeedletILC.from_fields`.
    """
    if not temperature > 0:
        raise ValueError(f"temperature is in kelvin and above 0, unlike {temperature!r}")
    return _from_intensity(
        lambda nu: nu ** (index + 3.0) / np.expm1(_over_kelvin(nu) / temperature), reference_ghz
    )


_NAMED: dict[str, Response] = {
    "cmb": np.ones_like,
    "tsz": _thermal_sz,
    "dust": modified_black_body(),
    "synchrotron": power_law(),
}


@dataclass(frozen=True, eq=False)
class Passband:
    """A channel's frequencies, and the share of its CMB signal that each gives."""

    frequencies: Array
    shares: Array

    @property
    def centre(self) -> float:
        return float(self.shares @ self.frequencies)

    def sees(self, response: Response) -> float:
        return float(self.shares @ response(self.frequencies))

    def to_microkelvin(self, unit: str) -> float:
        """The factor from one of this channel's units to thermodynamic µK."""
        if (factor := to_microkelvin(unit)) is not None:
            return factor
        thermodynamic = jansky_per_microkelvin(self.frequencies)
        base, antenna = re.subn(r"(?i)[_, ]*(rj|antenna)$", "", unit.strip())
        if antenna and (factor := to_microkelvin(base)):
            return factor * float(self.shares @ (_rayleigh_jeans(self.frequencies) / thermodynamic))
        if found := re.fullmatch(r"(M|k|)Jy ?(/ ?sr|sr\^?-1)", unit.strip()):
            return {"M": 1e6, "k": 1e3, "": 1}[found[1]] * float(self.shares @ (1 / thermodynamic))
        raise ValueError(
            f"its unit {unit!r} is not known: use K, mK or uK, with _RJ for antenna "
            "temperature; or MJy/sr"
        )


def passband_of(given: Any) -> Passband:
    """From a frequency, or from frequencies and their transmission of intensity."""
    if not (isinstance(given, Sequence) or np.ndim(given)):
        given = [given], [1.0]
    if len(given) != 2 or np.ndim(given[1]) != 1 or len(given[0]) != len(given[1]):
        raise ValueError("give one frequency, or a bandpass as (frequencies, transmissions)")
    frequencies = np.array(
        [getattr(nu, "to_value", lambda _, nu=nu: nu)("GHz") for nu in given[0]], float
    )
    transmissions, order = np.asarray(given[1], float), np.argsort(frequencies)
    if not (
        np.isfinite(transmissions).all()
        and transmissions.max() > 0
        and transmissions.min() > -0.01 * transmissions.max()
    ):
        raise ValueError("its bandpass must be finite and positive: give transmissions, not dB")
    weights = transmissions[order] * (np.gradient(frequencies[order]) if len(order) > 1 else 1)
    used = weights > 1e-7 * weights.max()
    weights = weights[used] * jansky_per_microkelvin(frequencies[order][used])
    return Passband(frequencies[order][used], weights / weights.sum())


def component_column(component: Any, passbands: Sequence[Passband]) -> tuple[str, Array]:
    """A component's name, and each channel's response to it."""
    name = component.lower() if isinstance(component, str) else "custom"
    if isinstance(component, str) and name not in _NAMED:
        raise ValueError(
            f"there is no component {component!r}: use {', '.join(_NAMED)}, power_law(...), "
            "modified_black_body(...), or each channel's response"
        )
    response = _NAMED.get(name, component)
    column = (
        np.array([band.sees(response) for band in passbands])
        if callable(response)
        else real_array(response, "a response").astype(float)
    )
    if column.shape != (len(passbands),) or not np.isfinite(column).all() or not column.any():
        raise ValueError(
            f"a response is {len(passbands)} finite numbers, one for each channel, not all 0"
        )
    return name, column
