"""NaMaster's calls and options that have no namesake here, and what to use instead."""

from collections.abc import Mapping
from typing import Any

_COVARIANCE = "workspace.gaussian_covariance for one pair, or joint_covariance for several"
_TOEPLITZ = "no option: the exact coupling is quick here"
_ITSELF = "NaMaster itself"
INSTEAD = {
    "NmtField": "NeedletField, or pass pymaster's NmtField itself",
    "NmtBin": "NeedletBank or a list of edges, or pass pymaster's NmtBin itself",
    "NmtWorkspace": "NeedletWorkspace",
    "NmtCovarianceWorkspace": _COVARIANCE,
    "gaussian_covariance": _COVARIANCE,
    "get_iNKA_cell": _COVARIANCE,
    "uncorr_noise_deprojection_bias": "noise_bias, which includes it",
    "synfast_spherical": "simulate_sky, or healpy",
    "map2alm": "field.get_alms, or healpy",
    "alm2map": "healpy",
    "get_general_coupling_matrix": _ITSELF,
    "NmtFieldFlat": _ITSELF,
    "NmtBinFlat": _ITSELF,
    "NmtWorkspaceFlat": _ITSELF,
    "NmtFieldCatalog": _ITSELF,
    "compute_coupling_matrix": "NeedletWorkspace.from_fields",
    "read_from": "NeedletWorkspace.from_file",
    "update_beams": "a new workspace, which is quick",
    "update_bins": "a new workspace, which is quick",
    "update_coupling_matrix": "a new workspace, which is quick",
    "l_toeplitz": _TOEPLITZ,
    "l_exact": _TOEPLITZ,
    "dl_band": _TOEPLITZ,
    "is_teb": "a workspace for each pair of fields, and joint_covariance",
    "normalization": "the default, which is NaMaster's MASTER",
}


def lacking(owner: str, name: str) -> AttributeError:
    remedy = f": use {INSTEAD[name]}" if name in INSTEAD else ""
    return AttributeError(f"{owner} has no attribute {name!r}{remedy}")


def refuse_options(options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        if name not in INSTEAD:
            raise TypeError(f"unexpected keyword argument {name!r}")
        if value not in (-1, False, "MASTER"):  # NaMaster's defaults
            raise TypeError(f"there is no option {name}: use {INSTEAD[name]}")
