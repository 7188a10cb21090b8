"""How the files in tests/data were made. They must never be made again: every later release has
to open these very bytes. A new format version adds files of its own."""

from pathlib import Path

import numpy as np
from skies import vectors

import needlet_plugin as ndl

FOLDER = Path(__file__).parent / "data"
X, Y, Z = vectors(8)
MAP = 60 * np.sin(9 * X + 4 * Y * Z) + 45 * np.cos(5 * Z - 3 * Y) + 20 * np.sin(13 * Y * X)
MASK, CL = 1.0 * (X < 0.95), 6000 / (np.arange(24) + 1.0) ** 2


def field(**options):
    return ndl.NeedletField(MASK, MAP, beam=np.linspace(1, 0.9, 24), **options)


def deprojected():
    return field(templates=[[Z**8]])


def channels():
    return [ndl.NeedletField(MASK, MAP + k * MAP[::-1] + np.roll(MAP, 9 * k)) for k in (3, 2, 1)]


def with_release_1():
    bank = ndl.NeedletBank(23)
    ndl.transform(field(), bank, multiresolution=True).write_to(FOLDER / "coefficients_v1.fits")
    ndl.NeedletWorkspace.from_fields(field(), field(), bank).write_to(FOLDER / "workspace_v1.fits")
    options = {"noise_variance": 100 * (2 + Z), "n_draws": 100}
    estimator = ndl.NeedletEstimator.from_field(field(), bank, CL, **options)
    estimator.write_to(FOLDER / "estimator_v1.fits")
    estimator.calibrate(40, checkpoint=FOLDER / "checkpoint_v1.txt")
    print(estimator.goodness_of_fit(field()).z, estimator.gaussianity(field()).kurtosis.z)


def with_release_2():
    seen, bank = deprojected(), ndl.NeedletBank(23)
    ndl.NeedletWorkspace.from_fields(seen, seen, bank).write_to(FOLDER / "workspace_v2.fits")
    estimator = ndl.NeedletEstimator.from_field(seen, bank, CL, n_draws=100)
    estimator = estimator.calibrate(40, checkpoint=FOLDER / "checkpoint_v2.txt")
    estimator.write_to(FOLDER / "estimator_v2.fits")
    print(estimator.goodness_of_fit(seen).z, estimator.peaks(seen).pvalue)
    bispectrum = ndl.NeedletBispectrum.from_field(field(lmax=10), CL)
    bispectrum.write_to(FOLDER / "bispectrum_v1.fits")
    print(bispectrum.fit(field(lmax=10), "local").value, bispectrum.measure(field(lmax=10)).pvalue)
    ilc = ndl.NeedletILC.from_fields(channels(), [30, 44, 70], tolerance=0.1)
    ilc.write_to(FOLDER / "ilc_v1.fits")
    print(ilc.apply(channels()).get_maps()[0, :2])
