"""E and B needlets, band powers and tests of a masked, simulated sky."""

import healpy as hp
import numpy as np

import needlet_plugin as ndl

nside, lmax = 64, 191
tt, ee, bb, te = spectra = np.array([cl[: lmax + 1] for cl in ndl.planck_spectra().values()])
beam = hp.gauss_beam(np.radians(1.5), lmax)
np.random.seed(1)
_, q, u = hp.synfast(spectra * beam**2, nside, new=True)

latitude = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1]
mask = np.sin(np.pi / 2 * np.clip(np.abs(latitude) / 15 - 1, 0, 1)) ** 2
field = ndl.NeedletField(mask, [q, u], beam=beam, purify_b=True)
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
