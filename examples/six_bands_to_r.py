"""From six bands of Q and U, each in two splits, to the tensor-to-scalar ratio r.

    python examples/six_bands_to_r.py

The survey is like the Simons Observatory's small telescopes, with r = 0.01. Its foregrounds and
mask are read from $NEEDLET_TEST_DATA: see docs/test-data.md.
"""

import sys
from pathlib import Path

import needlet_plugin as ndl

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "studies"))
from validation.b_modes import BEAMS, GHZ, observed, survey

mask, bands = survey()[0], observed(seed=2, r=0.01)

mask = mask / (mask + 0.7)  # it follows the hits, which matter less where lensing is half the power
fields = [
    ndl.NeedletField.from_splits(mask, splits, beam=beam, lmax=128, purify_b=True)
    for splits, beam in zip(bands, BEAMS, strict=True)
]
ilc = ndl.NeedletILC.from_fields(fields, GHZ, deproject=["dust", "synchrotron"])
cl = ndl.planck_spectra()
templates = {
    "r": ndl.planck_spectra(r=1)["BB"] - cl["BB"],
    "foregrounds": ilc.residual_spectrum(fields)["BB"],
}
fit = ndl.fit_spectrum(ilc.clean(fields), cl, mode="B", templates=templates, lmin=30, lmax=128)
print(fit, f"r < {fit.upper_limit('r'):.4f} at 95%", sep="\n")
fit.plot().figure.savefig("r.png")
