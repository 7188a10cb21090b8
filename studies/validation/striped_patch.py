"""A CAR patch with splits, whose noise is uneven and striped along the rows."""

import healpy as hp
import numpy as np
from pixell import curvedsky, enmap
from scipy import ndimage
from skies import planck_spectra

import needlet_plugin as ndl

PIXEL = 1.0  # in degrees


class StripedPatch:
    """About 100 by 50 degrees. At l = 75 the white noise is 0.1 to 3 times the signal."""

    def __init__(self, seed):
        rng, self.seed, self.lmax = np.random.default_rng([2036, seed]), seed, 120
        np.random.seed(seed)
        low, height, width = rng.uniform(-55, 0), rng.uniform(40, 60), rng.uniform(80, 120)
        box = np.radians([[low, width / 2], [low + height, -width / 2]])
        shape, wcs = enmap.fullsky_geometry(res=np.radians(PIXEL), variant="fejer1")
        self.ones = enmap.ones(shape, wcs).submap(box)
        self.count, self.mode = rng.choice([2, 4]), str(rng.choice(["T", "B"], p=[0.6, 0.4]))
        self.length, self.striped = rng.uniform(2, 10), rng.uniform(0.3, 2)
        self.beam = hp.gauss_beam(np.radians(rng.uniform(1, 1.6) * PIXEL), 179)
        self.cl = dict(zip(["TT", "EE", "BB", "TE"], planck_spectra(179), strict=True))
        self.bank, (dec, ra) = ndl.NeedletBank(self.lmax), self.ones.posmap()
        level = (self.cl[2 * self.mode] * self.beam**2)[75] * 10 ** rng.uniform(-1, 0.5)
        depth = np.exp(rng.uniform(0.2, 0.8) * np.sin(3 * ra + 4 * dec + rng.uniform(0, 6)))
        self.rms = np.sqrt(self.count * level / self.ones.pixsizemap()) * depth
        self.field = ndl.NeedletField.from_splits(
            self.ones, self.splits(self.signal()), beam=self.beam, lmax=self.lmax, nthreads=1
        )

    def signal(self):
        alms = hp.synalm([cl * self.beam**2 for cl in self.cl.values()], new=True)
        alms = alms[:1] if self.mode == "T" else alms[1:]
        image = enmap.zeros((len(alms), *self.ones.shape), self.ones.wcs)
        return curvedsky.alm2map(alms, image, spin=2 * len(alms) - 2)

    def splits(self, signal):
        white, rough = np.random.normal(size=(2, self.count, *signal.shape))
        stripes = ndimage.gaussian_filter1d(rough, self.length, axis=-1, mode="wrap")
        return [signal + self.rms * one for one in white + self.striped * stripes]

    def sky(self):
        return self.field.with_maps(self.splits(self.signal()))

    def __str__(self):
        return f"seed {self.seed}: a CAR patch, {self.mode}, {self.count} splits"
