"""Band powers of a masked, simulated sky. Compare namaster_script.py and needlet_script.py."""

import healpy as hp
import numpy as np
import pymaster as nmt
from skies import apodised_cut, planck_spectra

import needlet_plugin as ndl

nside = 128
cl = planck_spectra(3 * nside - 1)[0]
beam = hp.gauss_beam(np.radians(1), 3 * nside - 1)
np.random.seed(1)
sky = hp.synfast(cl * beam**2, nside)

field = nmt.NmtField(apodised_cut(nside, 15, 5), [sky], beam=beam)
bins = ndl.NeedletBank.from_nside(nside)
workspace = ndl.NeedletWorkspace.from_fields(field, field, bins)
band_powers = workspace.decouple_cell(nmt.compute_coupled_cell(field, field))
theory = workspace.decouple_cell(workspace.couple_cell([cl]))

for ell, measured, expected in zip(bins.get_effective_ells(), *band_powers, *theory, strict=True):
    if 10 < ell < 2 * nside:
        print(f"l = {ell:5.1f}: measured / theory = {measured / expected:.3f}")
