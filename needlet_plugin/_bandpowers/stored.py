"""Workspaces in FITS."""

import dataclasses

from .._core.bank import load_bank, store_bank
from .._io.container import opening, writing
from .._sphere.coupling import Polarisation
from .._support.types import PathLike
from .decoupling import Decoupling
from .masks import CovarianceSpectra
from .pairing import Pairing

_KIND = "workspace"
_MASK_SPECTRA = {
    "first": "MASK_11",
    "second": "MASK_22",
    "squares": "MASK_SQUARES",
    "products": "MASK_PRODUCTS",
    "means": "MASK_MEANS",
}


def write_workspace(path: PathLike, pairing: Pairing, overwrite: bool) -> None:
    masks, solved = pairing.masks, pairing.solved
    with writing(path, _KIND, overwrite) as (writer, settings):
        writer.add("BEAMS", pairing.beam)
        writer.add("MASK_12", pairing.mask_spectrum)
        for attribute, name in _MASK_SPECTRA.items():
            writer.add(name, getattr(masks, attribute))
        writer.add("DECOUPLING", solved.matrix)
        writer.add("INDEPENDENT", solved.independent)
        settings.update(
            bank=store_bank(writer, pairing.bank),
            nside=pairing.nside,
            fields=[dataclasses.asdict(field) for field in pairing.polarisations],
            n_weak=solved.n_weak,
        )


def read_workspace(path: PathLike) -> Pairing:
    with opening(path, _KIND) as stored:
        settings = stored.settings
        first, second = (Polarisation(f["spin"], tuple(f["pure"])) for f in settings["fields"])
        masks = CovarianceSpectra(**{key: stored[name] for key, name in _MASK_SPECTRA.items()})
        return Pairing(
            load_bank(stored),
            settings["nside"],
            (first, second),
            stored["BEAMS"],
            stored["MASK_12"],
            masks,
            Decoupling(stored["DECOUPLING"], stored["INDEPENDENT"], settings["n_weak"]),
        )
