"""Bispectrum estimators in FITS."""

from typing import Any

from .._core.bank import load_bank, store_bank
from .._core.observation import load_observation
from .._io.atomic import require_free
from .._io.container import opening, writing
from .._model.primordial import PrimordialTables
from .._model.sky import SkyModel
from .._sphere.healpix_pixels import load_pixels
from .._sphere.threads import thread_count
from .._support.types import Array, PathLike, Progress
from .amplitudes import Judge
from .calibration import Null
from .filters import Analysis

_KIND = "bispectrum"


def analysis_parts(analysis: Analysis) -> tuple[dict[str, Any], dict[str, Array | None]]:
    """What an analysis was built from, but for its bank and its tables."""
    model = analysis.model
    values = analysis.field.settings() | {
        "top": analysis.top,
        "lmin": model.lmin,
        "seed": analysis.seed,
    }
    arrays = {"SIGNAL": model.signal, "NOISE": model.noise, "NOISE_VARIANCE": model.pixel_variance}
    return values, analysis.field.arrays() | arrays | {"CL": analysis.cl}


def write_bispectrum(path: PathLike, judge: Judge, overwrite: bool, progress: Progress) -> None:
    require_free(path, overwrite)
    values, arrays = analysis_parts(judge.analysis)
    groups = {
        "TABLE": judge.analysis.tables.arrays(),
        "NULL": vars(judge.null),
        "SKIES": judge.simulated or judge.extra_skies(progress),
    }
    arrays |= {
        f"{group}_{name.upper()}": array
        for group, part in groups.items()
        for name, array in part.items()
    }
    with writing(path, _KIND, overwrite) as (writer, settings):
        for name, array in (arrays | {"TRIPLES": judge.analysis.triples}).items():
            writer.add(name, array)
        settings.update(
            values,
            bank=store_bank(writer, judge.analysis.bank),
            from_simulations=judge.simulated is not None,
        )


def read_bispectrum(path: PathLike, nthreads: int | None) -> Judge:
    with opening(path, _KIND) as stored:
        s = stored.settings

        def group(name: str) -> dict[str, Array]:
            return {
                k.removeprefix(name).lower(): stored[k] for k in s["arrays"] if k.startswith(name)
            }

        model = SkyModel(
            stored["SIGNAL"], stored["NOISE"], stored.get("NOISE_VARIANCE"), load_pixels(s)
        )
        model.lmin = s["lmin"]
        field, tables = (
            load_observation(stored, s, thread_count(nthreads)),
            PrimordialTables(**group("TABLE_")),
        )
        analysis = Analysis(
            field, load_bank(stored), model, stored["CL"], s["top"], tables, s["seed"]
        )
        vars(analysis)["triples"] = stored["TRIPLES"]
        null, skies = Null(**group("NULL_")), group("SKIES_")
    return (
        Judge(analysis, null, skies)
        if s["from_simulations"]
        else Judge(analysis, null, extra=skies)
    )
