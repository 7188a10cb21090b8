"""Files of a field with splits, in the formats that first held them.

`write` made the folder, and must never make it again. `read` gives the numbers that they lead to.
"""

import json
import shutil
from pathlib import Path

import numpy as np
from make_fixtures import CL, MAP, MASK

import needlet_plugin as ndl

FOLDER = Path(__file__).parent / "data" / "splits"
GHZ = [30, 44, 70]


def field(k=0):
    noise = 20 * np.sin(np.arange(2.0 * len(MAP)).reshape(2, -1) ** 2 * (k + 1))
    return ndl.NeedletField.from_splits(MASK, MAP + k * MAP[::-1] + noise, lmax=16)


def write(scratch):
    FOLDER.mkdir()
    estimator = ndl.NeedletEstimator.from_field(field(), ndl.NeedletBank(16), CL, n_draws=100)
    estimator.calibrate(40, checkpoint=FOLDER / "checkpoint_v3.txt")
    bank = ndl.NeedletBank.cosine([2, 6, 16])
    for name, one in {
        "estimator_v3": estimator,
        "bispectrum_v2": ndl.NeedletBispectrum.from_field(field(), CL, bank),
        "ilc_v2": ndl.NeedletILC.from_fields([field(k) for k in range(3)], GHZ),
        "noise_v1": ndl.NeedletNoise.from_splits(field()),
        "map": field(),
    }.items():
        one.write_to(FOLDER / f"{name}.fits")
    (FOLDER / "numbers.json").write_text(json.dumps(read(scratch), indent=1))


def read(scratch):
    estimator = ndl.NeedletEstimator.from_file(FOLDER / "estimator_v3.fits")
    resumed = estimator.calibrate(42, checkpoint=shutil.copy(FOLDER / "checkpoint_v3.txt", scratch))
    fit = ndl.NeedletBispectrum.from_file(FOLDER / "bispectrum_v2.fits").fit(field())
    cleaned = ndl.NeedletILC.from_file(FOLDER / "ilc_v2.fits").clean([field(k) for k in range(3)])
    mean, noise = (
        ndl.NeedletField.from_fits(FOLDER / "map.fits"),
        ndl.NeedletNoise.from_file(FOLDER / "noise_v1.fits"),
    )
    found = {
        "estimator": estimator.goodness_of_fit(field()).z,
        "checkpoint": resumed.gaussianity(field()).kurtosis.z,
        "bispectrum": [fit.value / fit.error],
        "ilc": cleaned.splits[0].get_maps()[0, ::100],
        "noise": noise.draw(mean)[0, ::100],
        "map": mean.get_maps()[0, ::100],
    }
    return {name: np.asarray(values).tolist() for name, values in found.items()}
