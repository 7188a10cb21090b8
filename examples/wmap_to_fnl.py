"""From WMAP's five bands to a cleaned map, and then to its band powers, its tests and its f_NL.

    python examples/wmap_to_fnl.py FOLDER

The folder holds the files of docs/test-data.md, and is $NEEDLET_TEST_DATA by default.
"""

import os
import sys
from pathlib import Path

import healpy as hp
import numpy as np

import needlet_plugin as ndl

data = Path(sys.argv[1] if sys.argv[1:] else os.environ["NEEDLET_TEST_DATA"])
bands = {"K": 22.8, "Ka": 33.0, "Q": 40.7, "V": 60.8, "W": 93.5}
options = {"beam": hp.gauss_beam(np.radians(1), 383), "pixwin": True, "lmax": 256}
paths = [data / f"maps/wmap_band_smth_imap_r7_9yr_{band}_v5.fits" for band in bands]
channels = [ndl.NeedletField.from_fits(path, **options) for path in paths]

# A small tolerance, since the power that an ILC loses would show in the tests of the spectrum.
ilc = ndl.NeedletILC.from_fields(channels, list(bands.values()), tolerance=0.01)
print(ilc, end="\n\n")

# No cleaning is good enough in the Galactic plane, or at the bright sources. They are cut, and
# so are the multipoles at which WMAP's noise, which is not modelled here, begins to count.
plane = np.abs(hp.pix2ang(128, np.arange(12 * 128**2), lonlat=True)[1]) > 20
sources = ndl.find_sources(ndl.NeedletField(plane, channels[0].get_maps(), **options), fdr=0.01)
mask = plane * sources.get_mask(radius_deg=1)
options |= {"lmax": 128, "remove_dipole": True}
field = ndl.NeedletField(mask, ilc.apply(channels).get_maps(), **options)
cl, bank = ndl.planck_spectra(), ndl.NeedletBank(128)

workspace = ndl.NeedletWorkspace.from_fields(field, field, bank)
band_powers = ndl.compute_full_master(field, field, workspace=workspace)
estimator = ndl.NeedletEstimator.from_field(field, bank, cl, n_draws=2000)
print(
    workspace.chi_square(band_powers, cl),
    ndl.fit_spectrum(field, cl),
    estimator.gaussianity(field),
    estimator.isotropy(field),
    ndl.NeedletBispectrum.from_field(field, cl).fit(field, "local"),
    sep="\n\n",
)
