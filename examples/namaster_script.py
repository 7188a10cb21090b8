"""Band powers of a masked, simulated sky. Compare namaster_script.py and needlet_script.py."""

import healpy as hp
import numpy as np
import pymaster as nmt

import needlet_plugin as ndl

nside = 128
cl = ndl.planck_spectra()["TT"][: 3 * nside]
beam = hp.gauss_beam(np.radians(1), 3 * nside - 1)
np.random.seed(1)
sky = hp.synfast(cl * beam**2, nside)

latitude = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1]
mask = nmt.mask_apodization(1.0 * (np.abs(latitude) > 15), 5.0)
field = nmt.NmtField(mask, [sky], beam=beam)
bins = nmt.NmtBin.from_nside_linear(nside, 32)
workspace = nmt.NmtWorkspace.from_fields(field, field, bins)
band_powers = workspace.decouple_cell(nmt.compute_coupled_cell(field, field))
theory = workspace.decouple_cell(workspace.couple_cell([cl]))

for ell, measured, expected in zip(bins.get_effective_ells(), *band_powers, *theory, strict=True):
    if 10 < ell < 2 * nside:
        print(f"l = {ell:5.1f}: measured / theory = {measured / expected:.3f}")
