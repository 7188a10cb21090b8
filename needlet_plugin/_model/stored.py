"""A model of one field in a stored file."""

import dataclasses
from typing import Any

import numpy as np

from .._core.observation import load_observation
from .._io.container import Stored
from .._sphere.alm import autos, to_length
from .._sphere.threads import thread_count
from .._support.types import Array
from .noise import BY_MULTIPOLE, GaussianNoise, Learnt
from .sky import SkyModel, model_of_modes


def learnt_parts(
    learnt: Learnt | None, suffix: str = ""
) -> tuple[dict[str, Any], dict[str, Array]]:
    if learnt is None:
        return {}, {}
    table = np.array([getattr(learnt, name) for name in BY_MULTIPOLE])
    values = {f"learnt{suffix}": [learnt.start, learnt.count, learnt.of_splits]}
    return values, {
        f"NOISE_DEPTH{suffix}": learnt.depth.astype(complex).view(float),
        f"NOISE_LEARNT{suffix}": table,
    }


def load_learnt(stored: Stored, suffix: str = "") -> Learnt | None:
    if (values := stored.settings.get(f"learnt{suffix}")) is None:
        return None
    depth = stored[f"NOISE_DEPTH{suffix}"].view(complex)
    return Learnt(depth, *values, *stored[f"NOISE_LEARNT{suffix}"])


def model_parts(model: SkyModel) -> tuple[dict[str, Any], dict[str, Array | None]]:
    """Its plain values and its arrays, with those of its field."""
    field, noise = model.field, model.noise
    values = {"lmin": model.lmin, "known": model.known, "noise_level": noise.level}
    arrays = {
        "SIGNAL": model.signal,
        "NOISE": to_length(autos(noise.spectra), model.lmax) * (np.arange(model.lmax + 1) >= 2),
        "NOISE_VARIANCE": None if noise.white is None else noise.white / field.pixels.areas,
        "NOISE_COLOURED": noise.coloured,
    }
    more, tables = learnt_parts(noise.learnt)
    return field.settings() | values | more, field.arrays() | arrays | tables


def load_model(stored: Stored, nthreads: int | None) -> SkyModel:
    """Earlier files state no level of the noise, which was then its plain mean."""
    values, variance, level = stored.settings, stored.get("NOISE_VARIANCE"), 0.0
    field = load_observation(stored, values, thread_count(nthreads))
    if (white := None if variance is None else variance * field.pixels.areas) is not None:
        level = values.get("noise_level") or field.pixels.mean(white)
    spectra = np.eye(len(stored["NOISE"]))[..., None] * stored["NOISE"]
    noise = GaussianNoise(
        field.pixels, spectra, white, level, load_learnt(stored), stored.get("NOISE_COLOURED")
    )
    model = model_of_modes(field, stored["SIGNAL"], noise)
    return dataclasses.replace(
        model, lmin=values.get("lmin", 0), known=values.get("known", model.lmax)
    )
