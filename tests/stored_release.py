"""What release 0.2.0 stored for a field with a taper, uneven noise and a beam that ends at lmax.

`write` made the folder with that release, and must never make it again. `read` gives the numbers
that the files lead to, which the release's record holds.
"""

import shutil
from pathlib import Path

import numpy as np
from make_fixtures import CL, MAP, X, Z, channels

import needlet_plugin as ndl

FOLDER = Path(__file__).parent / "data" / "0.2.0"
NOISE = {"noise": np.full(24, 0.5), "noise_variance": 100 * (1.2 + X)}


def field():
    return ndl.NeedletField(
        np.clip(3 * (0.95 - X), 0, 1), MAP, beam=np.linspace(1, 0.9, 17), lmax=16
    )


def built():
    bank = ndl.NeedletBank.cosine([2, 6, 16])
    return {
        "estimator": ndl.NeedletEstimator.from_field(
            field(), ndl.NeedletBank(16), CL, n_draws=100, **NOISE
        ),
        "bispectrum": ndl.NeedletBispectrum.from_field(field(), CL, bank, **NOISE),
    }


def write():
    FOLDER.mkdir()
    for name, one in built().items():
        one.write_to(FOLDER / f"{name}.fits")
        one.calibrate(40, checkpoint=FOLDER / f"{name}_checkpoint.txt")
    other = ndl.NeedletField(1.0 * (Z > -0.8), None, spin=2, lmax=16)
    ndl.NeedletWorkspace.from_fields(field(), other, ndl.NeedletBank(16)).write_to(
        FOLDER / "workspace.fits"
    )
    ndl.NeedletILC.from_fields(channels(), [30, 44, 70], units=["uK", "uK_RJ", "uK"]).write_to(
        FOLDER / "ilc.fits"
    )


def _numbers(name, one):
    if name == "estimator":
        return [*one.goodness_of_fit(field()).z, one.gaussianity(field()).pvalue]
    fit = one.fit(field(), "local")
    return [fit.value / fit.error, np.log(fit.error), one.measure(field()).pvalue]


def read(scratch):
    """Each checkpoint is resumed twice: by the stored object, and by a script that builds anew."""
    found, classes = {}, {"estimator": ndl.NeedletEstimator, "bispectrum": ndl.NeedletBispectrum}
    for name, fresh in built().items():
        loaded = classes[name].from_file(FOLDER / f"{name}.fits")
        found[name] = _numbers(name, loaded)
        for how, one in (("loaded", loaded), ("built", fresh)):
            path = shutil.copy(FOLDER / f"{name}_checkpoint.txt", scratch)
            found[f"{name}, {how} and extended"] = _numbers(
                name, one.calibrate(44, checkpoint=path)
            )
    workspace = ndl.NeedletWorkspace.from_file(FOLDER / "workspace.fits")
    cl = {"TT": CL, "TE": 0.1 * CL, "EE": 0.1 * CL, "BB": 0.01 * CL}
    test = workspace.chi_square(np.ones((2, 5)), cl, lmin=0)
    found["workspace"] = [
        *(test.theory[0, 1:] / test.errors[0, 1:]),
        *np.log(test.errors[:, 1:].ravel()),
    ]
    cleaned = ndl.NeedletILC.from_file(FOLDER / "ilc.fits").apply(channels())
    found["ilc"] = cleaned.get_maps()[0, ::50]
    return {name: np.asarray(values).tolist() for name, values in found.items()}
