"""Show that the p-values and the errors hold, on simulated skies.

    python studies/validate.py drawn --out results
    python studies/validate.py drawn --car
    python studies/validate.py chains
    python studies/validate.py splits
    python studies/validate.py splits --car
    python studies/validate.py faulty-splits
    python studies/validate.py ilc-bias
    python studies/validate.py ilc-errors
    python studies/validate.py b-modes
    python studies/validate.py b-mode-peer
    python studies/validate.py b-mode-templates
    python studies/validate.py power
    python studies/validate.py shapes
    python studies/validate.py split-cost
    python studies/validate.py false-alarms --out results
    python studies/validate.py high-resolution
    python studies/validate.py detection --out results
    python studies/validate.py covariance
    python studies/validate.py recovery
    python studies/validate.py wmap

The Gaussian skies come from healpy.synfast. Tables are printed as Markdown. WMAP's maps and mask
are read from $NEEDLET_TEST_DATA. `detection` needs pymaster, and `wmap` cmbroom and mtneedlet.
"""

import argparse
from pathlib import Path

from validation import (
    b_mode_peer,
    b_mode_templates,
    b_modes,
    chains,
    covariance,
    detection,
    drawn,
    false_alarms,
    faulty_splits,
    high_resolution,
    ilc_bias,
    ilc_errors,
    power,
    recovery,
    shapes,
    split_cost,
    splits,
    wmap,
)

STUDIES = {
    "drawn": drawn,
    "chains": chains,
    "splits": splits,
    "faulty-splits": faulty_splits,
    "ilc-bias": ilc_bias,
    "ilc-errors": ilc_errors,
    "b-modes": b_modes,
    "b-mode-peer": b_mode_peer,
    "b-mode-templates": b_mode_templates,
    "power": power,
    "shapes": shapes,
    "split-cost": split_cost,
    "false-alarms": false_alarms,
    "high-resolution": high_resolution,
    "detection": detection,
    "covariance": covariance,
    "recovery": recovery,
    "wmap": wmap,
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for figures")
    parser.add_argument("--skies", type=int, help="fewer skies, for a quick look")
    parser.add_argument("--cases", nargs="+", choices=false_alarms.CASES, help="of false-alarms")
    parser.add_argument("--setups", type=int, default=40, help="how many to draw")
    parser.add_argument("--first-seed", type=int, default=1000, help="of the drawn set-ups")
    parser.add_argument("--seeds", type=int, nargs="+", help="these drawn set-ups only")
    parser.add_argument(
        "--parts", nargs="+", choices=[*drawn.PARTS, "null"], help="of the drawn set-ups"
    )
    parser.add_argument("--nside", type=int, help="of every drawn set-up")
    parser.add_argument("--car", action="store_true", help="draw them on CAR pixels, with pixell")
    parser.add_argument("--gain", type=float, help="of one channel in each chain")
    parser.add_argument("--jobs", nargs="+", choices=recovery.JOBS, help="of recovery")
    parser.add_argument("--workers", type=int, help="processes (default: one for each core)")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    STUDIES[args.study].main(args)


if __name__ == "__main__":
    main()
