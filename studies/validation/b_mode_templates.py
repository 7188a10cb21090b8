"""What the template of the residual foregrounds costs in the error of r, and saves in its bias."""

import warnings

import numpy as np

import needlet_plugin as ndl
from validation.b_modes import GHZ, TOP, fields_of, observed, survey

SLOPES = (-2, -2.4, -3, -4)


def one_sky(seed, r, brightness):
    """For each template: the error of r, how far the true residual moves r, and how far the
    template itself would move a fit of r alone."""
    fields, cl = fields_of(observed(seed, r, brightness)), ndl.planck_spectra()
    ilc = ndl.NeedletILC.from_fields(fields, GHZ, deproject=["dust", "synchrotron"])
    cleaned, residual = ilc.clean(fields), ilc.apply(list(brightness * survey()[2]))
    left = residual.get_maps() / np.maximum(residual.get_mask(), 1e-30) * cleaned.get_mask()
    # The mean over both signs of the residual holds none of its chance agreement with the sky.
    skies = [
        cleaned.with_maps([s.get_maps() - k * left for s in cleaned.splits], masked_on_input=True)
        for k in range(3)
    ]
    tensor, ell = ndl.planck_spectra(1)["BB"] - cl["BB"], np.maximum(np.arange(TOP + 1), 2)
    shapes = [None, ilc.residual_spectrum(fields)["BB"], *(1e-7 * (ell / 80) ** s for s in SLOPES)]
    rows = []
    for shape in shapes:
        templates = {"r": tensor} | ({} if shape is None else {"foregrounds": shape})
        options = {"mode": "B", "templates": templates, "lmin": 30, "lmax": 128}
        fits = [ndl.fit_spectrum(sky, cl, **options) for sky in skies]
        errors, bias = fits[0].errors, np.dot([0.5, -1, 0.5], [fit.values[0] for fit in fits])
        rows.append([errors[0], bias, -fits[0].correlation[0, -1] * errors[0] / errors[-1]])
    return rows


def main(args):
    warnings.simplefilter("ignore", ndl.NeedletWarning)
    seeds = range(args.first_seed, args.first_seed + (args.skies or 3))
    cases = [(0, 1), (0.01, 1), (0, 2)]
    skies = np.array([[one_sky(seed, *case) for seed in seeds] for case in cases])
    found, sizes = skies[..., :2].mean(axis=1), skies[:, :, 1, 2] / skies[:, :, 0, 1]
    print("| Template | Error, r = 0 | Error, r = 0.01 | Bias | Error, ×2 | Bias, ×2 |")
    print("|---" * 6 + "|")
    names = ["None", "`residual_spectrum`", *(f"ℓ^{slope}" for slope in SLOPES)]
    for name, (plain, raised, bright) in zip(names, found.swapaxes(0, 1), strict=True):
        cells = plain[0], raised[0], plain[1], *bright
        print(f"| {name} | {' | '.join(f'{value:.4f}' for value in cells)} |")
    print(f"`residual_spectrum` is {sizes.min():.2f} to {sizes.max():.2f} times the true residual")
