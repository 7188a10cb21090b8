"""Checkpoints of release 0.2.0 for a large map, whose analysis differs from that of a small one.

`write` made the files with that release, and must never make them again.
"""

from pathlib import Path

import healpy as hp
import numpy as np

import needlet_plugin as ndl

FOLDER = Path(__file__).parent / "data" / "0.2.0"
FILES = {name: FOLDER / f"fine_{name}_checkpoint.txt" for name in ("estimator", "bispectrum")}
CL = 6000 / np.maximum(np.arange(768.0), 2) ** 2


def built(name):
    x, y, z = hp.pix2vec(256, np.arange(12 * 256**2))
    holes = np.sin(41 * x) * np.sin(37 * y) * np.sin(43 * z) > 0.8
    field = ndl.NeedletField(1.0 * ((z > 0.9) & ~holes), None, spin=0, lmax=512)
    if name == "bispectrum":
        return ndl.NeedletBispectrum.from_field(
            field, CL, ndl.NeedletBank.cosine([2, 60, 200, 400])
        )
    return ndl.NeedletEstimator.from_field(field, ndl.NeedletBank(512), CL, n_draws=100)


def write(name):
    built(name).calibrate(40, checkpoint=FILES[name])
