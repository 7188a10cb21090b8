"""Temperature units in their usual spellings."""

import re
import unicodedata
from typing import Any

import numpy as np

T_CMB = 2.7255  # kelvin

_PLANCK, _BOLTZMANN, _LIGHT = 6.62607015e-34, 1.380649e-23, 299_792_458.0  # exact, in SI
_PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "mu": 1.0, "micro": 1.0, "μ": 1.0}
_TEMPERATURE = re.compile(r"(|m|milli|u|mu|micro|μ)k(?:elvin)?(?:cmb|thermo|thermodynamic)?")
_NO_UNIT = {"", "none", "unknown", "dimensionless", "1", "n/a", "na", "unitless"}


def _plain(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit).lower().replace("\u2212", "-")
    text = re.sub(r"-(?![\s(]*\d)", "", text)  # a hyphen between words, but not a minus sign
    return re.sub(r"[\s_,()\[\]{}$\\]", "", text)


def is_unitless(unit: str) -> bool:
    return _plain(unit) in _NO_UNIT


def to_microkelvin(unit: str) -> float | None:
    """The factor from a thermodynamic temperature unit to µK, or None for any other unit."""
    match = _TEMPERATURE.fullmatch(_plain(unit))
    return _PREFIXES[match[1]] if match else None


def to_microkelvin_squared(unit: str) -> float | None:
    """The factor from a squared temperature unit to µK², or None for any other unit."""
    base, found = re.subn(r"(\^|\*\*)?2|squared", "", _plain(unit), count=1)
    factor = to_microkelvin(base) if found else None
    return None if factor is None else factor**2


def quantity_factor(values: Any, power: int, what: str) -> float:
    """The factor that takes an astropy quantity or column to µK**power; 1 for a plain array."""
    unit = getattr(values, "unit", None)
    if unit is None or is_unitless(str(unit)):
        return 1.0
    factor = (to_microkelvin if power == 1 else to_microkelvin_squared)(str(unit))
    if factor is None:
        raise ValueError(
            f"{what} is in {str(unit)!r}, which does not convert to µK{'²' * (power == 2)}: "
            "convert it, or pass its bare values to use them as they are"
        )
    return factor


def inverse_variance_factor(unit: str) -> float | None:
    """The factor to µK² of the inverse of a value in `unit`; None unless that is like K^-2."""
    match = re.fullmatch(r"1?/(.+)|(.+)-(2.*)|(.+2)(?:\^|\*\*)?-1", _plain(unit))
    return match and to_microkelvin_squared("".join(filter(None, match.groups())))


def jansky_per_microkelvin(frequency_ghz: Any) -> Any:
    """The intensity, in Jy per steradian, of 1 µK of thermodynamic temperature."""
    frequency = in_ghz(frequency_ghz)
    if not ((frequency > 0.01) & (frequency < 10_000)).all():
        raise ValueError(f"frequencies are in GHz, from 0.01 to 10,000, unlike {frequency_ghz!r}")
    half = _PLANCK * frequency * 1e9 / (2 * _BOLTZMANN * T_CMB)
    return jansky_per_antenna(frequency) * (half / np.sinh(half)) ** 2


def intensity_factor(unit: str) -> float | None:
    """The factor from a unit such as MJy/sr to Jy per steradian, or None for any other."""
    found = re.fullmatch(r"(M|k|)Jy ?(/ ?sr|[ .]?sr\^?-1)", unit.strip())
    return {"M": 1e6, "k": 1e3, "": 1.0}[found[1]] if found else None


def antenna_factor(unit: str) -> float | None:
    """The factor from a unit of antenna temperature to µK of it, or None for any other."""
    base, found = re.subn(r"(?i)[_, ]*(rj|antenna)$", "", unit.strip())
    return to_microkelvin(base) if found else None


def jansky_per_antenna(frequency_ghz: Any) -> Any:
    """The intensity, in Jy per steradian, of 1 µK of antenna temperature."""
    return 2e20 * _BOLTZMANN * (in_ghz(frequency_ghz) * 1e9 / _LIGHT) ** 2


def jansky_per(unit: str, frequency_ghz: Any) -> Any:
    """The intensity, in Jy per steradian, of one `unit`; None if that is no unit of brightness."""
    thermodynamic = jansky_per_microkelvin(frequency_ghz)
    if factor := to_microkelvin(unit):
        return factor * thermodynamic
    if factor := antenna_factor(unit):
        return factor * jansky_per_antenna(frequency_ghz)
    return intensity_factor(unit)


def in_ghz(frequency: Any) -> Any:
    from astropy import units

    return np.asarray(units.Quantity(frequency, units.GHz).value)
