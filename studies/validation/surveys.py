"""A survey drawn at random from a seed: channels, units, bandpasses, beams, masks and foregrounds.

Nothing here uses the package, so its conventions are checked against independent ones.
"""

import healpy as hp
import numpy as np
from scipy.integrate import trapezoid
from skies import apodised_cut, galactic_cut, planck_spectra, vectors

FREQUENCIES = np.array([23, 30, 44, 61, 70, 94, 100, 143, 217, 353])
UNITS = {"K_CMB": 1e6, "mK": 1e3, "uK": 1.0, "uK_RJ": None, "MJy/sr": None}


def antenna_per_cmb(nu):
    x = nu / 56.79
    return x**2 * np.exp(x) / np.expm1(x) ** 2


class Survey:
    """`maps` are in µK_CMB. With `gain`, one channel is miscalibrated by that factor."""

    shared_noise = 1.0

    def __init__(self, seed, gain=None, nside=None):
        self.rng = rng = np.random.default_rng([2021, seed])
        np.random.seed(seed)
        drawn = int(rng.choice([32, 64], p=[0.8, 0.2]))
        self.seed, self.nside = seed, nside or drawn
        self.top, pixel = 3 * self.nside - 1, np.degrees(hp.nside2resol(self.nside))
        count = int(rng.integers(4, 8))
        inner = rng.choice(FREQUENCIES[2:-2], count - 2, replace=False)
        self.centres = np.sort([rng.choice(FREQUENCIES[:2]), *inner, rng.choice(FREQUENCIES[-2:])])
        self.widths = rng.uniform(0.1, 0.3, count) * (rng.random(count) < 0.5)
        self.units = rng.choice(list(UNITS), count)
        self.fwhm = np.sort(rng.uniform(1.2, 2.2, count))[::-1] * pixel * 60
        self.nsides = np.full(count, self.nside)
        if count > 4 and rng.random() < 0.3:
            self.nsides[rng.integers(2, count - 2)] //= 2
        self.brightness = 10 ** rng.uniform(-0.5, 0.3)
        self.mask_kind, self.mask = self._mask(pixel)
        self.cl, self.noise_share = planck_spectra(self.top)[0], 10 ** rng.uniform(-4.5, -2.5)
        self.noise_share *= self.shared_noise
        self.cmb, self.gains = hp.synalm(self.cl), np.ones(count)
        self.wrong = int(rng.integers(1, count - 1))
        self.gains[self.wrong] = gain or 1
        parts = self._foregrounds()
        self.maps = [self._channel(k, parts) for k in range(count)]

    def _mask(self, pixel):
        rng, nside = self.rng, self.nside
        kind = str(rng.choice(["no mask", "a cut", "holes", "a patch"]))
        axis = rng.normal(size=3) + np.array([0, 0, 2])
        masks = {
            "a cut": lambda: galactic_cut(nside, rng.uniform(2, 20)),
            "holes": lambda: galactic_cut(nside, rng.uniform(0, 10), 60, pixel, self.seed),
            "a patch": lambda: (
                1.0 * (axis @ vectors(nside) > rng.uniform(0, 0.5) * np.linalg.norm(axis))
            ),
        }
        return kind, masks[kind]() if kind in masks else None

    def _foregrounds(self):
        """Functions from a frequency to a map of antenna temperature."""
        nside, rng = self.nside, self.rng
        ell, height = np.maximum(np.arange(self.top + 1), 2), np.abs(vectors(nside)[2])

        def field(slope, lmax=self.top):
            values = hp.synfast(ell[: lmax + 1] ** slope * (np.arange(lmax + 1) > 0), nside)
            return values / values.std()

        def emission(pole, plane, width):
            level = pole / np.maximum(height, 0.1) + plane * np.exp(-height / width)
            return self.brightness * level * np.exp(0.5 * field(-2.6))

        radio, free, dust = (
            emission(25, 1500, 0.06),
            emission(3, 3000, 0.025),
            emission(25, 5000, 0.04),
        )
        slopes = -3 + 0.1 * field(-2.0, 8), 1.55 + 0.07 * field(-2.0, 8)
        sources, places = np.zeros(len(height)), rng.choice(len(height), 30)
        sources[places] = 100 * (nside / 32) ** 2 * rng.pareto(1.5, 30)
        indices = rng.normal(-2.2, 0.3, len(height))
        return [
            lambda nu: radio * (nu / 30) ** slopes[0],
            lambda nu: free * (nu / 30) ** -2.12,
            lambda nu: (
                dust * (nu / 353) ** (slopes[1] + 1) * np.expm1(0.847) / np.expm1(nu / 416.7)
            ),
            lambda nu: sources * (nu / 30) ** indices,
        ]

    def bandpass(self, k):
        """Frequencies, and their transmission of intensity."""
        nu = self.centres[k] * (1 + self.widths[k] * np.linspace(-0.5, 0.5, 7))
        return nu, np.linspace(1, 0.7, 7)

    def _through(self, k, antenna):
        """From a function of antenna temperature, to the channel's µK_CMB."""
        nu, passed = self.bandpass(k)
        if not self.widths[k]:
            return antenna(nu[0]) / antenna_per_cmb(nu[0])
        seen = trapezoid(
            [t * f**2 * antenna(f) for f, t in zip(nu, passed, strict=True)], nu, axis=0
        )
        return seen / trapezoid(passed * nu**2 * antenna_per_cmb(nu), nu)

    def beam(self, k):
        return hp.gauss_beam(np.radians(self.fwhm[k] / 60), 3 * self.nsides[k] - 1)

    def _channel(self, k, parts):
        rng, nside, beam = self.rng, self.nsides[k], self.beam(k)
        alm = self.cmb + hp.map2alm(
            self._through(k, lambda nu: sum(part(nu) for part in parts)), iter=1
        )
        if nside < self.nside:  # its maker would have smoothed it to suit its pixels
            self.fwhm[k] *= 2
            beam = self.beam(k)
        values = hp.alm2map(hp.almxfl(alm, beam), nside)
        level = self.noise_share * self.cl[2 * self.nside] * 10 ** rng.uniform(-0.5, 0.5) * 0.1
        values += rng.normal(0, (level / hp.nside2pixarea(nside)) ** 0.5, len(values))
        offset = (
            rng.choice([0, rng.normal(0, 100), 2.7255e6])
            + rng.choice([0, 3362]) * vectors(nside)[0]
        )
        return self.gains[k] * values + offset

    def in_its_unit(self, k):
        unit = self.units[k]
        if unit == "MJy/sr":  # of a flat spectrum: 1 µK of antenna temperature is 0.0307 nu² Jy/sr
            return self.maps[k] / self._through(k, lambda nu: 1e6 / (0.030724 * nu**2))
        return self.maps[k] / (UNITS[unit] or self._through(k, lambda nu: 1.0))

    def __str__(self):
        return (
            f"seed {self.seed}: NSIDE {self.nsides.tolist()}, {self.centres.tolist()} GHz, "
            f"{self.mask_kind}, foregrounds x{self.brightness:.1f}, noise {self.noise_share:.0e}"
        )


class SplitSurvey(Survey):
    """Each channel comes in two splits with far more noise, and may have Q and U. Those need a
    smooth mask."""

    shared_noise = 0.0

    def __init__(self, seed, gain=None):
        super().__init__(seed, gain, 32)
        rng, self.spectra = self.rng, planck_spectra(self.top)
        self.polarised, parts = rng.random() < 0.6, self._foregrounds()
        if self.polarised:
            self.mask_kind, self.mask = (
                "I, Q, U under a tapered cut",
                apodised_cut(32, rng.uniform(5, 20), 15),
            )
        tt, ee, bb, te = self.spectra
        share = te / np.maximum(tt, 1e-30)
        modes = [hp.almxfl(self.cmb, share) + hp.synalm(ee - share * te), hp.synalm(bb)]
        angles = [
            hp.alm2map_spin([hp.synalm(np.ones(9)) for _ in "EB"], 32, 2, 8) for _ in range(2)
        ]
        fractions = [0.05 * np.array(one) / np.std(one) for one in angles]
        for k, values in enumerate(self.maps):
            rows, levels = [values], [10 ** rng.uniform(-2, -0.5) * tt[32]]
            if self.polarised:
                emission = self._through(
                    k, lambda nu: parts[0](nu) * fractions[0] + parts[2](nu) * fractions[1]
                )
                alms = np.add(hp.map2alm_spin(emission, 2, self.top), modes)
                beamed = [hp.almxfl(alm, self.beam(k)) for alm in alms]
                rows += list(
                    self.gains[k] * np.array(hp.alm2map_spin(beamed, self.nsides[k], 2, self.top))
                )
                levels += [10 ** rng.uniform(-1, 0.3) * ee[32]] * 2
            rms = np.sqrt(np.array(levels)[:, None] / hp.nside2pixarea(self.nsides[k]))
            self.maps[k] = rows + rms * rng.normal(size=(2, len(rows), len(values)))
