"""Split a map into needlet scales, drop the coarse ones, and put it together again."""

import healpy as hp
import numpy as np

import needlet_plugin as ndl

nside, lmax = 128, 256
cl = ndl.planck_spectra()["TT"][: lmax + 1]
np.random.seed(1)
sky = hp.synfast(cl, nside)

bank = ndl.NeedletBank(lmax, B=2.0)
coefficients = ndl.transform(ndl.NeedletField(None, sky, lmax=lmax), bank)
for j, variance in zip(bank.j, bank.power(cl), strict=True):
    print(f"j = {j}: rms {coefficients.filtered(j).std():5.1f} uK, model {variance**0.5:5.1f} uK")
print(f"largest error of the inverse: {np.abs(coefficients.inverse() - sky).max():.1e} uK")

for j in bank.j[bank.j < 5]:
    coefficients[j][:] = 0
left = hp.anafast(coefficients.inverse(), lmax=lmax) / hp.anafast(sky, lmax=lmax)
print(f"without j < 5, the power left at l = 10, 24 and 40 is {left[[10, 24, 40]].round(3)}")
