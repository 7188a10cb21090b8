"""The Planck 2018 model that the package ships."""

from importlib import resources

from .._io.spectra import read_spectrum
from .._support.types import Array


def planck_spectra() -> dict[str, Array]:
    """The lensed spectra of the Planck 2018 best fit, computed with CAMB.

    Returns
    -------
    dict
        C_l in µK² from l = 0 to 3200, under "TT", "EE", "BB" and "TE".

    References
    ----------
    Planck Collaboration (2020), A&A 641, A6.
    """
    with resources.as_file(
        resources.files("needlet_plugin") / "data/planck2018_lensed.txt"
    ) as path:
        return read_spectrum(path)
