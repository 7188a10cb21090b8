"""A few quick draws from the study of random set-ups."""

import pytest
from validation import drawn


@pytest.mark.parametrize(
    ("seed", "parts"),
    [(2, ["bands", "fit"]), (4, ["tests", "peaks", "sources"]), (11, ["bands", "bispectrum"])],
)
def test_every_number_that_is_not_marked_holds(seed, parts):
    numbers = drawn.run_setup(seed, parts, 300, nside=16)["numbers"]
    assert numbers and not {name: n["wrong"] for name, n in numbers.items() if n["wrong"]}
