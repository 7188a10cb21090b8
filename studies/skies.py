"""Masks and spectra that the studies share, made with healpy and NumPy alone."""

from importlib import resources

import healpy as hp
import numpy as np


def planck_spectra(lmax):
    """TT, EE, BB and TE in µK² from l = 0, in healpy's order: the spectra of `needlet demo`."""
    table = np.loadtxt(str(resources.files("needlet_plugin") / "data" / "planck2018_lensed.txt"))
    ell = table[:, :1]
    cl = np.vstack([np.zeros((2, 4)), table[:, 1:] * 2 * np.pi / (ell * (ell + 1))])
    return cl[: lmax + 1].T.copy()


def vectors(nside):
    """Each pixel's unit vector, shape (3, npix)."""
    return np.array(hp.pix2vec(nside, np.arange(hp.nside2npix(nside))))


def latitude(nside):
    """Each pixel's latitude in degrees."""
    return hp.pix2ang(nside, np.arange(hp.nside2npix(nside)), lonlat=True)[1]


def galactic_cut(nside, degrees, n_holes=0, hole_degrees=0.0, seed=1):
    """A binary mask without |b| < degrees, and without discs at random places."""
    mask = (np.abs(latitude(nside)) > degrees).astype(float)
    for centre in np.random.default_rng(seed).normal(size=(n_holes, 3)):
        mask[hp.query_disc(nside, centre / np.linalg.norm(centre), np.radians(hole_degrees))] = 0
    return mask


def taper(distance, width):
    """0 at negative distances from an edge, rising smoothly to 1 at `width`."""
    x = np.clip(distance / width, 0, 1)
    return x - np.sin(2 * np.pi * x) / (2 * np.pi)


def apodised_cut(nside, degrees, width):
    """|b| > degrees, apodised over `width` degrees."""
    return taper(np.abs(latitude(nside)) - degrees, width)


def apodised_patch(nside, f_sky, width, lonlat=(30.0, -55.0)):
    """A cap that covers `f_sky` of the sphere, apodised inwards over `width` degrees."""
    cosine = hp.ang2vec(*lonlat, lonlat=True) @ vectors(nside)
    angle = np.degrees(np.arccos(np.clip(cosine, -1, 1)))
    return taper(np.degrees(np.arccos(1 - 2 * f_sky)) - angle, width)


def scan_variance(nside, rms):
    """Pixel variances of a survey that scans deeper towards a tilted pole, by up to 10 times."""
    height = hp.ang2vec(96.4, 29.8, lonlat=True) @ vectors(nside)
    variance = np.sqrt(1.02 - height**2) * (1 + 0.3 * height)
    return variance * rms**2 / variance.mean()


def frequency_maps(nside, frequencies, fwhm_deg, noise_rms, seed, polarised=False):
    """The CMB's alms, and for each channel its foregrounds and its noise, as I, Q, U maps in µK.

    Synchrotron and dust are brightest on the equator, and their indices vary over the sky.
    """
    np.random.seed(seed)
    lmax = 2 * nside
    ell, height = np.maximum(np.arange(lmax + 1), 2), vectors(nside)
    rows = np.s_[:] if polarised else np.s_[:1]

    def smooth():
        values = hp.synfast(1.0 * (np.arange(5) > 0), nside)
        return values / values.std()

    def emission(rms):
        maps = np.array([hp.synfast(ell**-2.6, nside) for _ in range(3)][rows])
        return (
            rms
            * maps
            / maps.std()
            * (0.2 + np.exp(-np.abs(height[2]) / 0.2))
            * np.array([[1], [0.1], [0.1]])[rows]
        )

    cmb = hp.synalm(planck_spectra(lmax), new=True)[rows]
    radio, dust = emission(300), emission(2000)
    radio_index, dust_index = -3 + 0.15 * smooth(), 1.55 + 0.1 * smooth()
    foregrounds, noise = [], []
    for nu, fwhm in zip(frequencies, fwhm_deg, strict=True):
        x = nu / 56.79
        antenna = radio * (nu / 30) ** radio_index + 0.077 * dust * (nu / 353) ** (
            dust_index + 1
        ) * np.expm1(0.847) / np.expm1(nu / 416.7)
        maps = antenna * np.expm1(x) ** 2 / (x**2 * np.exp(x))
        foregrounds.append(
            hp.smoothing(maps if polarised else maps[0], np.radians(fwhm), lmax=lmax).reshape(
                maps.shape
            )
        )
        noise.append(np.random.normal(0, noise_rms, maps.shape))
    return cmb, np.array(foregrounds), np.array(noise)
