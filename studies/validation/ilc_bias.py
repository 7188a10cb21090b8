"""What `clean` leaves of the ILC's bias in the cross-power of splits."""

import itertools
import warnings

import healpy as hp
import numpy as np
from skies import apodised_cut, vectors

import needlet_plugin as ndl

NSIDE, GHZ = 32, [30, 44, 70, 100, 143, 217]


def biases(mask, depth, spin, ratio, seed):
    """Of `clean` and of `apply`, for each mode, over signal plus noise.

    All spectra are flat and the channels have equal noise, so their plain mean is the ideal map.
    `depth` multiplies the noise's variance in each pixel.
    """
    np.random.seed(seed)
    shape, area = (1 + spin // 2, 12 * NSIDE**2), hp.nside2pixarea(NSIDE)
    noise = np.random.normal(0, (2 * len(GHZ) * ratio / area) ** 0.5, (len(GHZ), 2, *shape))
    noise *= np.sqrt(depth)
    cl = np.ones(2 * NSIDE + 1)  # what a cleaned map cannot hold must not count as lost
    splits = hp.synfast([cl, cl, cl, 0 * cl], NSIDE, new=True)[spin // 2 : spin + 1] + noise
    *fields, ideal = (
        ndl.NeedletField.from_splits(mask, pair, lmax=2 * NSIDE)
        for pair in (*splits, splits.mean(axis=0))
    )
    ilc = ndl.NeedletILC.from_fields(fields, GHZ)
    pairs = (
        ilc.clean(fields, trusted=False).splits,
        [ilc.apply(list(half)) for half in splits.swapaxes(0, 1)],
        ideal.splits,
    )
    modes = (2 * np.arange(2 * NSIDE + 1) + 1) * (np.abs(np.arange(2 * NSIDE + 1) - 34) <= 24)
    powers = np.array(
        [ndl.compute_coupled_cell(*pair)[::3] @ modes / modes.sum() for pair in pairs]
    )
    return (powers[:2] - powers[2]) / (1 + ratio) / np.mean(ideal.get_mask() ** 2)


def main(args):
    warnings.simplefilter("ignore", ndl.NeedletWarning)
    count = args.skies or 40
    print("| Mode | Sky | N/S | `clean` | `apply` |\n" + "|---" * 5 + "|")
    cut, depth = apodised_cut(NSIDE, 20, 10), np.exp(1.5 * vectors(NSIDE)[0])
    depth /= np.average(depth, weights=cut**2)
    skies = {"whole": (None, 1), "cut": (cut, 1), "cut, uneven noise": (cut, depth)}
    for spin, name, ratio in itertools.product((0, 2), skies, (0.1, 10)):
        seeds = range(args.first_seed, args.first_seed + count)
        found = 100 * np.array([biases(*skies[name], spin, ratio, seed) for seed in seeds])
        for m, mode in enumerate("EB" if spin else "T"):
            mean, error = found[..., m].mean(axis=0), found[:, 0, m].std() / count**0.5
            print(
                f"| {mode} | {name} | {ratio} | {mean[0]:+.2f} ± {error:.2f}% | {mean[1]:+.1f}% |",
                flush=True,
            )
