"""A drawn set-up on CAR pixels. Its geometry and its skies come from pixell."""

import healpy as hp
import numpy as np
from pixell import curvedsky, enmap

from validation.setups import Setup


class CarSetup(Setup):
    """The pixels hold the multipoles that HEALPix does at `nside`. The image is the whole sky, a
    band, a cap about a pole, or a patch, and the drawn mask is moved to lie within it."""

    def __init__(self, seed, nside=None):
        """A part of the sky needs finer pixels than the whole, to have any scale to test."""
        super().__init__(
            seed, nside or int(np.random.default_rng(seed).choice([32, 64], p=[0.7, 0.3]))
        )

    def lay_out(self):
        rng, count = np.random.default_rng([2024, self.seed]), 3 * self.nside
        variant = str(rng.choice(["fejer1", "cc"]))
        shape, wcs = enmap.fullsky_geometry(res=np.pi / count, variant=variant)
        kind = str(rng.choice(["sphere", "band", "cap", "patch"], p=[0.2, 0.25, 0.3, 0.25]))
        height = int(count * rng.uniform(0.3, 0.6))
        first = int(rng.integers(2, count - height - 1))
        rows = {"sphere": np.s_[:], "cap": np.s_[-height:]}.get(kind, np.s_[first : first + height])
        wcs.wcs.crpix[0] += rng.integers(count)
        columns = np.s_[: int(count * rng.uniform(0.5, 1.5))] if kind == "patch" else np.s_[:]
        image = enmap.zeros(shape, wcs)[rows, columns][
            :: rng.choice([1, -1]), :: rng.choice([1, -1])
        ]
        self.shape, self.wcs, (dec, ra) = image.shape, image.wcs, np.array(image.posmap())
        self.points = np.array(
            [np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]
        ).reshape(3, -1)
        self.areas = np.array(image.pixsizemap()).ravel()
        self.words.append(f"CAR {kind}, {variant}")
        self.border = np.zeros(self.shape, bool)
        self.border[[0, -1]] = np.abs(dec[[0, -1]]) < np.radians(90) - np.pi / count
        self.border[:, [0, -1]] |= kind == "patch"
        self.border = self.border.ravel()

    def laid_out(self, maps):
        return enmap.enmap(np.reshape(maps, (*np.shape(maps)[:-1], *self.shape)), self.wcs)

    def axis(self, rng):
        return self.points[:, rng.choice(len(self.areas), p=self.areas / self.areas.sum())]

    def holes(self, count, radius, seed):
        centres = np.random.default_rng(seed).normal(size=(count, 3))
        centres /= np.linalg.norm(centres, axis=1, keepdims=True)
        return (centres @ self.points < np.cos(np.radians(radius))).all(axis=0)

    def signal(self):
        alms = hp.synalm([cl * self.beam**2 for cl in self.cl.values()], new=True)
        alms = alms[:1] if self.mode == "T" else alms[1:]
        image = enmap.zeros((len(alms), *self.shape), self.wcs)
        return np.reshape(curvedsky.alm2map(alms, image, spin=2 * len(alms) - 2), (len(alms), -1))
