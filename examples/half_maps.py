"""From two half-maps, whose noise nobody has modelled, to a verdict.

python examples/half_maps.py
"""

import healpy as hp
import numpy as np

import needlet_plugin as ndl

# The data: one sky, seen in two halves by each of two detectors. Their noise is red and uneven.
nside, cl = 64, ndl.planck_spectra()
beam = hp.gauss_beam(np.radians(1.5), 3 * nside - 1)
height = hp.pix2vec(nside, np.arange(12 * nside**2))[2]
mask, sky = 1.0 * (np.abs(height) > 0.2), ndl.simulate_sky(nside, cl, beam=beam)
red = 0.3 + 10 / np.maximum(np.arange(3 * nside), 2)
halves = [sky + np.exp(height) * ndl.simulate_sky(nside, red, seed=k) for k in range(1, 5)]

options = {"beam": beam, "lmax": 2 * nside}
first = ndl.NeedletField.from_splits(mask, halves[:2], **options)
second = ndl.NeedletField.from_splits(mask, halves[2:], **options)

# Before anything else: do the two detectors see the same sky?
print(ndl.null_test(first, second), end="\n\n")

field = ndl.NeedletField.from_splits(mask, halves, **options)
estimator = ndl.NeedletEstimator.from_field(field, ndl.NeedletBank(2 * nside), cl, n_draws=1000)
print(
    estimator.goodness_of_fit(field),
    estimator.gaussianity(field),
    estimator.isotropy(field),
    ndl.fit_spectrum(field, cl),
    sep="\n\n",
)
