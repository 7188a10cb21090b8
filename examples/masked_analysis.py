"""Test a masked sky with uneven noise, then reuse the estimator on a modulated sky."""

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

import needlet_plugin as ndl

nside = 64
cl = ndl.planck_spectra()["TT"][: 3 * nside]
beam = hp.gauss_beam(np.radians(1.5), 3 * nside - 1)
latitude = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1]
mask, variance = np.abs(latitude) > 15, 900 * (0.2 + np.cos(np.radians(latitude)))
np.random.seed(1)
cmb = hp.synfast(cl * beam**2, nside)
noise = np.sqrt(variance) * np.random.normal(size=len(cmb))

field = ndl.NeedletField(mask, cmb + noise, beam=beam)
bank = ndl.NeedletBank.from_nside(nside)
estimator = ndl.NeedletEstimator.from_field(field, bank, cl, noise_variance=variance, n_draws=2000)
fit = estimator.goodness_of_fit(field)
print(fit, estimator.gaussianity(field), estimator.isotropy(field), sep="\n\n")

modulated = field.with_maps(cmb * (1 + 0.15 * np.sin(np.radians(latitude))) + noise)
print(
    "\nWith the CMB modulated by 15% towards the north pole:",
    estimator.isotropy(modulated),
    sep="\n",
)

figure, axes = plt.subplots(2, 2, figsize=(11, 7.5), layout="constrained")
ndl.transform(field, bank).plot(5, axes[0, 0], scale_mask=estimator.get_scale_mask(5))
estimator.plot_local_power(modulated, 6, axes[0, 1])
fit.plot(axes[1, 0])
estimator.functional_test(field).plot(axes[1, 1])
figure.savefig("masked_analysis.png", dpi=90)
