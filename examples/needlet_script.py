"""Band powers in T and polarisation, with a template and a covariance, of a simulated sky.

Compare namaster_script.py and needlet_script.py.
"""

import healpy as hp
import numpy as np

import needlet_plugin as nmt
from needlet_plugin import planck_spectra

nside = 64
spectra = planck_spectra()
beam = hp.gauss_beam(np.radians(2), 3 * nside - 1)
tt, ee, bb, te = (spectra[name][: 3 * nside] for name in ("TT", "EE", "BB", "TE"))
np.random.seed(1)
sky = hp.synfast(np.array([tt, ee, bb, te]) * beam**2, nside, new=True)
latitude = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1]
dust = np.exp(-np.abs(latitude) / 20)

mask = nmt.mask_apodization(1.0 * (np.abs(latitude) > 15), 10.0, "C2")
t = nmt.NeedletField(mask, [sky[0] + 300 * dust], beam=beam, templates=[[dust]])
p = nmt.NeedletField(mask, sky[1:], beam=beam)
bins = nmt.NeedletBank.from_nside(nside)

for name, field, cl in (("TT", t, np.array([tt])), ("EE", p, np.array([ee, 0 * ee, 0 * ee, bb]))):
    seen = cl * beam**2
    workspace = nmt.NeedletWorkspace.from_fields(field, field, bins)
    band_powers = nmt.compute_full_master(field, field, bins, cl_guess=seen, workspace=workspace)
    theory = workspace.decouple_cell(workspace.couple_cell(cl))
    cov = workspace.gaussian_covariance(seen, seen, seen, seen)
    variances = np.diag(cov)[:: len(cl)]
    for k, ell in enumerate(bins.get_effective_ells()):
        if 10 < ell < 1.5 * nside:
            ratio, error = band_powers[0, k] / theory[0, k], variances[k] ** 0.5 / theory[0, k]
            print(f"{name} at l = {ell:5.1f}: measured / theory = {ratio:.3f} +- {error:.3f}")
