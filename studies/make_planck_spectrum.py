"""Compute the spectrum that `needlet demo` ships, with CAMB (``pip install camb``).

The parameters are the Planck 2018 best fit to TT,TE,EE+lowE+lensing
(Planck Collaboration 2020, A&A 641, A6).
"""

import argparse
from pathlib import Path

import camb
import numpy as np

LMAX, TENSOR_LMAX = 3200, 1000
PARAMETERS = {
    "H0": 67.32117,
    "ombh2": 0.0223828,
    "omch2": 0.1201075,
    "mnu": 0.06,
    "tau": 0.05430842,
    "As": 2.100549e-9,
    "ns": 0.9660499,
}
SHIPPED = Path(__file__).parents[1] / "needlet_plugin" / "data" / "planck2018_lensed.txt"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=SHIPPED)
    out = parser.parse_args().out
    settings = camb.set_params(**PARAMETERS, lmax=LMAX + 500, lens_potential_accuracy=2)
    dl = camb.get_results(settings).get_lensed_scalar_cls(LMAX, CMB_unit="muK")
    header = (
        f"Lensed spectra for the Planck 2018 best fit, from CAMB {camb.__version__}\n"
        f"{', '.join(f'{name}={value}' for name, value in PARAMETERS.items())}\n"
        "D_l = l(l+1) C_l / 2pi in uK^2\n"
        "L TT EE BB TE"
    )
    rows = np.c_[np.arange(LMAX + 1), dl][2:]
    np.savetxt(out, rows, fmt=["%d"] + 4 * ["%.6g"], header=header)
    # The shape is that of r = 0.01, whose tilt by the consistency relation is next to none.
    settings = camb.set_params(
        **PARAMETERS, r=0.01, WantTensors=True, max_l_tensor=1500, max_eta_k_tensor=6000
    )
    dl = 100 * camb.get_results(settings).get_tensor_cls(TENSOR_LMAX, CMB_unit="muK")
    header = header.replace("Lensed spectra", "Tensor spectra for each unit of r at 0.05/Mpc,")
    rows = np.c_[np.arange(TENSOR_LMAX + 1), dl][2:]
    np.savetxt(
        out.with_name(
            out.name.replace("lensed", "tensor") if out == SHIPPED else f"tensor_{out.name}"
        ),
        rows,
        fmt=["%d"] + 4 * ["%.5g"],
        header=header,
    )


if __name__ == "__main__":
    main()
