"""E and B needlets, band powers and tests of a masked, simulated sky."""

import healpy as hp
import numpy as np
from skies import apodised_cut, planck_spectra

import needlet_plugin as ndl

nside, lmax = 64, 191
tt, ee, bb, te = spectra = planck_spectra(lmax)
beam = hp.gauss_beam(np.radians(1.5), lmax)
np.random.seed(1)
_, q, u = hp.synfast(spectra * beam**2, nside, new=True)

field = ndl.NeedletField(apodised_cut(nside, 15, 15), [q, u], beam=beam, purify_b=True)
bank = ndl.NeedletBank(lmax)
e_map, b_map = ndl.transform(field, bank).filtered(5)
print(f"scale 5: E has an rms of {e_map.std():.3f} uK and B of {b_map.std():.3f} uK\n")

workspace = ndl.NeedletWorkspace.from_fields(field, field, bank)
measured = workspace.decouple_cell(ndl.compute_coupled_cell(field, field))
theory = workspace.decouple_cell(workspace.couple_cell({"EE": ee, "BB": bb}))
for row in (0, 3):
    print(f"{workspace.spectra[row]} / theory, j = 4...6:", measured[row, 4:7] / theory[row, 4:7])

for mode in "EB":
    estimator = ndl.NeedletEstimator.from_field(field, bank, [ee, bb], mode=mode, n_draws=2000)
    print(f"\n{estimator.goodness_of_fit(field)}")
