"""Skies and small tools for the tests, made with healpy."""

import os
import subprocess
import sys
from pathlib import Path

import healpy as hp
import numpy as np
from skies import galactic_cut, planck_spectra, vectors

import needlet_plugin as ndl

ROOT = Path(__file__).parents[1]


def tt(nside):
    return planck_spectra(3 * nside - 1)[0]


def sky(nside, seed=0, lmax=None, beam=1.0):
    np.random.seed(seed)
    return hp.synfast(planck_spectra(lmax or 3 * nside - 1)[0] * beam**2, nside)


def iqu(nside, seed=0, lmax=None, beam=1.0):
    np.random.seed(seed)
    return hp.synfast(planck_spectra(lmax or 3 * nside - 1) * beam**2, nside, new=True)


def estimator(field, cl=None, B=2.0, n_draws=200, **options):
    cl = tt(field.nside) if cl is None else cl
    bank = ndl.NeedletBank(field.lmax, B)
    return ndl.NeedletEstimator.from_field(field, bank, cl, n_draws=n_draws, **options)


def assert_close(found, expected, tolerance):
    """Equal to within `tolerance` of the largest expected value."""
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def child_environment(**extra):
    """For a new process that can import the tests' and the studies' modules."""
    path = os.pathsep.join(str(ROOT / folder) for folder in ("", "tests", "studies"))
    return {**os.environ, "PYTHONPATH": path, "MPLBACKEND": "Agg", **extra}


def run_python(*arguments, cwd=None, **environment):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=child_environment(**environment),
        capture_output=True,
        text=True,
        timeout=600,
    )


BANKS = {
    "Mexican": lambda lmax: ndl.NeedletBank.mexican(lmax),
    "cosine": lambda lmax: ndl.NeedletBank.cosine([0, 8, 20, lmax]),
    "Gaussian": lambda lmax: ndl.NeedletBank.gaussian_differences(lmax, fwhm_arcmin=[900, 400]),
    "merged": lambda lmax: ndl.NeedletBank(lmax).merge_coarse(2),
    "array": lambda lmax: ndl.NeedletBank.from_windows(
        [np.linspace(1, 2, lmax + 1), np.cos(np.arange(lmax + 1))]
    ),
}


SMALL_MASK = galactic_cut(16, 12) * (vectors(16)[0] < 0.97)
