"""Show that the p-values and the errors hold, on simulated skies.

    python studies/validate.py false-alarms --out results
    python studies/validate.py high-resolution
    python studies/validate.py detection --out results
    python studies/validate.py band-powers

Every sky comes from healpy.synfast. Tables are printed as Markdown. The case with the WMAP mask
reads it from $NEEDLET_TEST_DATA, and `detection` needs pymaster.
"""

import argparse
from pathlib import Path

from validation import band_powers, detection, false_alarms, high_resolution

STUDIES = {
    "false-alarms": false_alarms,
    "high-resolution": high_resolution,
    "detection": detection,
    "band-powers": band_powers,
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for figures")
    parser.add_argument("--skies", type=int, help="fewer skies, for a quick look")
    parser.add_argument("--cases", nargs="+", choices=false_alarms.CASES, help="of false-alarms")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    STUDIES[args.study].main(args)


if __name__ == "__main__":
    main()
