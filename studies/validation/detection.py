"""How often each kind of departure is detected at p < 0.05, against its strength."""

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats
from skies import apodised_cut, planck_spectra, vectors

import needlet_plugin as ndl

NSIDE, LMAX, ALPHA, N_SOURCES = 128, 256, 0.05, 500
AXIS = hp.ang2vec(225, -25, lonlat=True)


class Study:
    """Every method sees the same skies, through the same apodised cut."""

    def __init__(self):
        import pymaster as nmt

        self.mask, self.nmt = apodised_cut(NSIDE, 12, 5), nmt
        self.beam = hp.gauss_beam(np.radians(0.5), 3 * NSIDE - 1)
        self.cl = planck_spectra(3 * NSIDE - 1)[0]
        self.observed = self.cl * self.beam**2
        self.rms = np.sqrt(self.observed @ (2 * np.arange(3 * NSIDE) + 1) / (4 * np.pi))
        self.template = ndl.NeedletField(self.mask, None, spin=0, beam=self.beam, lmax=LMAX)
        self.estimator = ndl.NeedletEstimator.from_field(
            self.template, ndl.NeedletBank(LMAX), self.cl
        )
        self.along_axis = AXIS @ vectors(NSIDE)

        field = nmt.NmtField(self.mask, None, spin=0, beam=self.beam)
        bins = nmt.NmtBin.from_nside_linear(NSIDE, 16)
        self.workspace = nmt.NmtWorkspace.from_fields(field, field, bins)
        coupled = self.workspace.couple_cell([self.cl])
        spectra = [coupled / np.mean(self.mask**2)] * 4
        coefficients = nmt.NmtCovarianceWorkspace.from_fields(field, field)
        cov = nmt.gaussian_covariance(coefficients, 0, 0, 0, 0, *spectra, self.workspace)
        self.used = bins.get_effective_ells() < LMAX
        self.precision = np.linalg.inv(cov[np.ix_(self.used, self.used)])
        self.theory = self.workspace.decouple_cell(coupled)

        self.bispectrum = ndl.NeedletBispectrum.from_field(self.template, self.cl)
        self.everything = ndl.NeedletField(self.mask, None, spin=0, beam=self.beam)

        # Pixel moments have no analytic law: theirs comes from 2,000 more skies.
        null = np.array([self.pixel_moments(self.gaussian()) for _ in range(2000)])
        self.pixel_bounds = np.quantile(null, [ALPHA / 2, 1 - ALPHA / 2], axis=0)

    def gaussian(self, factor=1.0):
        return hp.synfast(self.observed * factor, NSIDE)

    def pixel_moments(self, sky):
        values = sky[self.mask > 0]
        return stats.skew(values), stats.kurtosis(values)

    def power_tests(self, sky):
        field = self.nmt.NmtField(self.mask, [sky], n_iter=0)
        measured = self.workspace.decouple_cell(self.nmt.compute_coupled_cell(field, field))
        residual = (measured - self.theory)[0, self.used]
        chi2 = residual @ self.precision @ residual
        field = self.template.with_maps(sky)
        fit = ndl.fit_spectrum(field, self.cl)
        return {
            "fit_spectrum": fit.pvalue < ALPHA,
            "goodness_of_fit": self.estimator.goodness_of_fit(field).pvalue < ALPHA,
            "pseudo-C_ℓ χ²": stats.chi2.sf(chi2, len(residual)) < ALPHA,
        }

    def shape_tests(self, sky):
        moments, (low, high) = self.pixel_moments(sky), self.pixel_bounds
        outside = (moments < low) | (moments > high)
        return {
            "gaussianity": self.estimator.gaussianity(self.template.with_maps(sky)).pvalue < ALPHA,
            "pixel skewness": outside[0],
            "pixel kurtosis": outside[1],
        }

    def amplitude(self, strength):
        return self.power_tests(self.gaussian(1 + strength))

    def tilt(self, strength):
        return self.power_tests(
            self.gaussian((np.maximum(np.arange(3 * NSIDE), 1) / 150) ** strength)
        )

    def sources(self, strength):
        spikes = np.zeros(len(self.mask))
        spikes[np.random.choice(len(spikes), N_SOURCES, replace=False)] = 1
        sources = hp.smoothing(spikes, beam_window=self.beam, iter=0)
        peak = np.median(sources[spikes > 0])
        sky = self.gaussian() + strength * self.rms * sources / peak
        found = ndl.find_sources(self.everything.with_maps(sky), self.cl)
        return {"find_sources": found.pvalue < ALPHA} | self.shape_tests(sky)

    def quadratic(self, strength):
        sky = self.gaussian()
        sky += strength * (sky**2 - self.rms**2) / self.rms
        fit = self.bispectrum.fit(self.template.with_maps(sky), "quadratic")
        return {"bispectrum fit": fit.pvalue < ALPHA} | self.shape_tests(sky)

    def dipole(self, strength):
        sky = self.gaussian() * (1 + strength * self.along_axis)
        result = self.estimator.isotropy(self.template.with_maps(sky))
        return {
            "isotropy, overall": result.pvalue < ALPHA,
            "isotropy, common dipole": result.common_pvalue < ALPHA,
            "recovered A": result.common_amplitude / 2,
            "direction error (deg)": np.degrees(np.arccos(result.common_direction @ AXIS)),
        }


DEPARTURES = {
    "amplitude": ("Power too high by", [0, 0.01, 0.02, 0.03, 0.05]),
    "tilt": ("Tilt about ℓ = 150", [0, 0.02, 0.04, 0.06, 0.1]),
    "sources": (f"{N_SOURCES} sources, peak / sky rms", [0, 2, 2.5, 3, 4]),
    "quadratic": ("ε in T + ε (T² − σ²) / σ", [0, 0.005, 0.01, 0.02, 0.03]),
    "dipole": ("A in T (1 + A p·n)", [0, 0.01, 0.02, 0.04, 0.07]),
}


def main(args):
    np.random.seed(128)
    study, n_skies = Study(), args.skies or 100
    plt.style.use("tableau-colorblind10")
    figure, axes = plt.subplots(1, 5, figsize=(15, 3.4), sharey=True, layout="constrained")
    for ax, (name, (label, strengths)) in zip(axes, DEPARTURES.items(), strict=True):
        # A rate of false alarms needs more skies than one of detections.
        runs = [
            [getattr(study, name)(strength) for _ in range(n_skies * (1 if strength else 6))]
            for strength in strengths
        ]
        print(f"\n| {label} | {' | '.join(map(str, strengths))} |\n|---" + "|---" * 5 + "|")
        for method, first in runs[0][0].items():
            values = [[sky[method] for sky in run] for run in runs]
            if isinstance(first, bool | np.bool_):
                rates = [np.mean(run) for run in values]
                ax.plot(strengths, rates, "o-", label=method)
                cells = [f"{rates[0]:.1%}", *(f"{rate:.0%}" for rate in rates[1:])]
            else:
                cells = [f"{median:.2g}" for median in map(np.median, values)]
            print(f"| {method} | {' | '.join(cells)} |", flush=True)
        ax.axhline(ALPHA, color="0.6", linewidth=1)
        ax.set_xlabel(label)
        ax.legend(fontsize="small", loc="upper left")
    axes[0].set(ylabel=f"share of skies with p < {ALPHA}", ylim=(0, 1.5), yticks=np.arange(6) / 5)
    figure.savefig(args.out / "detection.png", dpi=90)
