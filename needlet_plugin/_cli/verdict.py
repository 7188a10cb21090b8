"""A test's outcome in plain words."""

import math
from typing import Any

from .._support.result import state_p

_WORDS = {
    "fit": ("the power is consistent with the model", "the model does NOT fit the map's power"),
    "gaussianity": ("the map is consistent with a Gaussian sky", "the map is NOT Gaussian"),
    "isotropy": ("the power is consistent with isotropy", "the power is NOT isotropic"),
}


def outcome(result: Any, alpha: float) -> tuple[bool | None, str]:
    """Whether the null hypothesis is rejected (None if that cannot be told), and the p-value."""
    floor = result.pvalue_floor
    stated = state_p(result.pvalue, floor)
    if result.pvalue >= floor or floor <= alpha:
        return bool(result.pvalue < alpha), stated
    kind = "simulations" if "simulations" in getattr(result, "methods", ()) else "draws"
    needed = math.ceil(10 / alpha)
    if kind == "draws" and alpha < 1e-3:
        return None, f"{stated}; to decide at {alpha:g} takes --simulations {needed}"
    count = round(10 / floor)
    return None, f"{stated}; {count} {kind} cannot decide at {alpha:g}, and --{kind} {needed} can"


def verdict(test: str, result: Any, alpha: float) -> tuple[bool | None, str]:
    """The `outcome`, with a sentence that says it."""
    rejected, evidence = outcome(result, alpha)
    claim = f"UNDECIDED whether {_WORDS[test][0]}" if rejected is None else _WORDS[test][rejected]
    words = f"{claim} ({evidence})"
    if any(note.startswith("Warning") for note in result.notes):
        words += ", but see the warning on the input"
    elif any(note.startswith("The model's shape") for note in result.notes):
        words += ", going by a model that is far off"
    return rejected, words
