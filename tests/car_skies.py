"""CAR geometries and skies, made with pixell alone."""

import numpy as np
import pytest
from skies import planck_spectra

enmap = pytest.importorskip("pixell.enmap", reason="pixell is not installed")
curvedsky = pytest.importorskip("pixell.curvedsky")

#: Rows and columns of a whole sky of 60 by 120 pixels, in pixell's usual layout.
CUTS = {
    "whole": np.s_[:, :],
    "band": np.s_[20:36, :],
    "cap": np.s_[44:, :],
    "across 0": np.s_[12:40, 40:85],
    "turned": np.s_[40:12:-1, 110:50:-1],
}


def geometry(kind="whole", variant="fejer1", degrees=3.0):
    shape, wcs = enmap.fullsky_geometry(res=np.radians(degrees), variant=variant)
    if kind == "across 180":
        wcs.wcs.crpix[0] += 20
        return enmap.slice_geometry(shape, wcs, np.s_[12:40, :50])
    return enmap.slice_geometry(shape, wcs, CUTS[kind])


def drawn_alms(lmax, seed):
    import healpy as hp

    np.random.seed(seed)
    return hp.synalm(planck_spectra(lmax), new=True)


def painted(alms, shape, wcs):
    """T, Q and U."""
    return curvedsky.alm2map(np.array(alms), enmap.zeros((3, *shape[-2:]), wcs), spin=[0, 2])


def tapered(shape, wcs):
    """A smooth mask that is zero at the image's border, and has a hole."""
    rows, columns = (np.sin(np.pi * np.arange(n) / (n - 1)).clip(0, 0.6) ** 2 for n in shape[-2:])
    mask = enmap.enmap(np.outer(rows, columns) / 0.6**4, wcs)
    mask[shape[-2] // 2, shape[-1] // 3 : shape[-1] // 3 + 2] = 0
    return mask * (mask > 1e-9)
