"""Reproduce the figures of Baldi, Kerkyacharian, Marinucci and Picard (2009).

Also shows the decay of correlation with distance (their Lemma 3) and of a gap's effect (their
Proposition 8). The paper used WMAP's Kp0 mask. This uses a Galactic cut with source holes, of
about the same sky fraction (0.77), and the Planck 2018 spectrum. Nothing is tuned to match.
"""

import argparse
from pathlib import Path

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import eval_legendre
from skies import galactic_cut, latitude, planck_spectra

import needlet_plugin as ndl

NSIDE, LMAX = 128, 256
CL = planck_spectra(3 * NSIDE - 1)[0]


def coefficients(sky, bank, mask=None):
    return ndl.transform(ndl.NeedletField(mask, sky, lmax=LMAX), bank)


def discrepancy(bank, mask, n_skies):
    """Equation 17 for each scale, straight from its definition."""
    total = np.zeros((len(bank), len(mask)))
    for _ in range(n_skies):
        sky = hp.synfast(CL, NSIDE)
        whole, cut = coefficients(sky, bank), coefficients(sky, bank, mask)
        total += [(whole.filtered(j) - cut.filtered(j)) ** 2 for j in bank.j]
    return total / n_skies / bank.power(CL)[:, None]


def only(bank, scales):
    return ndl.NeedletBank.from_windows(bank.windows[np.isin(bank.j, scales)], j=scales)


def window(ax):
    bank = ndl.NeedletBank(640)
    xi, squares = np.arange(641) / 256, bank.windows**2
    phi = np.where(xi > 0, squares[bank.j < 8].sum(axis=0), 1)
    ax.plot(xi, phi, ":", label=r"$\phi$")
    ax.plot(xi, squares[8], label="$b^2$")
    ax.set(xlabel=r"$\xi$", title="Figure 1: the window, B = 2")
    ax.legend()


def profile(ax):
    theta = np.linspace(0, 1, 600)
    needlet = ndl.NeedletBank(LMAX).profile(5, theta)
    ax.plot(theta, needlet / needlet[0], label="needlet")
    ax.plot(theta, eval_legendre(32, np.cos(theta)), ":", label=r"spherical harmonic, $\ell$ = 32")
    ax.set(xlabel="distance (radians)", title="Figure 2: the needlet, B = 2, j = 5")
    ax.legend()


def correlation_across_scales(ax, n_skies):
    bank = only(ndl.NeedletBank(LMAX), [2, 3, 4, 5, 6, 7])
    products = np.zeros((len(bank), len(bank)))
    for _ in range(n_skies):
        # At 1,000 random points a sky: over all points, disjoint scales are exactly orthogonal.
        maps = np.array(list(coefficients(hp.synfast(CL, NSIDE), bank).values()))
        sample = maps[:, np.random.choice(maps.shape[1], 1000, replace=False)]
        products += sample @ sample.T
    correlation = products / np.sqrt(np.outer(np.diag(products), np.diag(products)))
    ax.imshow(np.abs(correlation), origin="lower", extent=(1.5, 7.5) * 2, cmap="Blues", vmax=1.3)
    for (row, column), value in np.ndenumerate(correlation):
        ax.text(column + 2, row + 2, f"{value:.3f}", ha="center", va="center", fontsize=7)
    ax.set(xlabel="j", ylabel="j'", title="Figure 3: correlation across scales")
    far = np.abs(correlation[np.triu_indices(len(bank), 2)])
    print(
        f"Figure 3: |correlation| for |j - j'| >= 2 is {far.min():.2%} to {far.max():.2%}, ", end=""
    )
    print(f"median {np.median(far):.2%} (the paper: of the order of 0.1 to 1%)")


def missing_data(ax, n_skies):
    mask, bank = galactic_cut(NSIDE, 12, 700, 0.75), only(ndl.NeedletBank(LMAX, 1.5), [11])
    disturbed = discrepancy(bank, mask, n_skies)[0] > 0.1
    shades = np.where(disturbed, np.where(mask > 0, 1.0, 0.6), np.where(mask > 0, 0.1, 0.3))
    image = hp.projector.MollweideProj().projmap(shades, lambda *v: hp.vec2pix(NSIDE, *v))
    ax.imshow(image, origin="lower", cmap="Greys", vmin=0, vmax=1)
    ax.set_title("Figure 4: D > 0.1 at B = 1.5, j = 11\n(black: observed; dark grey: masked)")
    ax.set_axis_off()
    print(
        f"Figure 4: l = {bank.ell_ranges[0, 0]} to {bank.ell_ranges[0, 1]}, "
        f"f_sky {mask.mean():.2f}; "
        f"D > 0.1 at {disturbed.mean():.1%} of all points and {disturbed[mask > 0].mean():.1%} of "
        "the observed ones (the paper: about 20% of the points)"
    )


def correlation_with_distance(ax):
    bank, x = ndl.NeedletBank(LMAX), np.linspace(0, 100, 2000)
    for j in (5, 6, 7):
        weighted = ndl.NeedletBank.from_windows([bank.windows[j] ** 2 * CL[: LMAX + 1]])
        rho = weighted.profile(0, x / 2**j)
        envelope = np.maximum.accumulate(np.abs(rho / rho[0])[::-1])[::-1]
        ax.loglog(1 + x, envelope, label=f"j = {j}")
    ax.loglog(1 + x, 30 * (1 + x) ** -3.0, "k:", label="slope -3")
    ax.set(xlabel="$1 + B^j d$", ylabel="largest |correlation| beyond d", ylim=(None, 2))
    ax.set_title("Lemma 3: correlation with distance")
    ax.legend()


def gap_with_distance(ax, n_skies):
    bank, mask = only(ndl.NeedletBank(LMAX), [4, 5, 6, 7]), galactic_cut(NSIDE, 12)
    distance, rings = np.unique(np.abs(latitude(NSIDE)).round(6) - 12, return_inverse=True)
    for j, values in zip(bank.j, discrepancy(bank, mask, n_skies), strict=True):
        mean = np.bincount(rings, values) / np.bincount(rings)
        shown = (distance > 0) & (distance < 60)
        ax.loglog(1 + 2.0**j * np.radians(distance[shown]), np.sqrt(mean[shown]), label=f"j = {j}")
    ax.set(xlabel=r"$1 + B^j \varepsilon$, at a distance $\varepsilon$ from the cut")
    ax.set(ylabel=r"$\sqrt{D_{jk}}$", title="Proposition 8: a gap's effect")
    ax.legend()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("paper.png"))
    parser.add_argument("--skies", type=int, default=100)
    args = parser.parse_args()
    np.random.seed(2009)
    figure, axes = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
    window(axes[0, 0])
    profile(axes[0, 1])
    correlation_across_scales(axes[0, 2], args.skies)
    missing_data(axes[1, 0], args.skies)
    correlation_with_distance(axes[1, 1])
    gap_with_distance(axes[1, 2], args.skies)
    figure.savefig(args.out, dpi=90)


if __name__ == "__main__":
    main()
