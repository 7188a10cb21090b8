"""A test's outcome in plain words."""

from typing import Any

from .._support.result import state_p

_WORDS = {
    "fit": ("the power is consistent with the model", "the model does NOT fit the map's power"),
    "gaussianity": ("the map is consistent with a Gaussian sky", "the map is NOT Gaussian"),
    "isotropy": ("the power is consistent with isotropy", "the power is NOT isotropic"),
}


def verdict(test: str, result: Any, alpha: float) -> tuple[bool, str]:
    """Whether the null hypothesis is rejected, and a sentence that says so."""
    rejected = bool(result.pvalue < alpha)
    words = f"{_WORDS[test][rejected]} ({state_p(result.pvalue, result.pvalue_floor)})"
    if any(note.startswith("Warning") for note in result.notes):
        words += ", but see the warning on the input"
    elif any(note.startswith("The model's shape") for note in result.notes):
        words += ", going by a model that is far off"
    return rejected, words
