"""Run every Python and shell snippet of the README and docs/, page by page.

Each page starts in a scratch folder that holds the small simulated files which the snippets name.
The two commands that set up the project are left to .ci/run, which runs them as they stand.
The README and the tutorial start in an empty folder. With --figures, the tutorial's figures
replace those in docs/figures.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import healpy as hp
import numpy as np

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "studies"))

from skies import apodised_cut, planck_spectra, scan_variance  # noqa: E402

LANGUAGES = {"python", "sh", "text", "{toctree}", "{eval-rst}"}
NSIDE = 32
SIMULATOR = f"""
import healpy as hp, numpy as np, needlet_plugin as ndl
cl = ndl.read_spectrum("lensedCls.dat")["TT"][: 3 * {NSIDE}]
def sky(seed):
    np.random.seed(seed)
    return hp.synfast(cl, {NSIDE}, fwhm=np.radians(1))
"""


def write_inputs(folder):
    np.random.seed(0)
    beam = hp.gauss_beam(np.radians(1), 3 * NSIDE - 1)
    maps = hp.synfast(planck_spectra(3 * NSIDE - 1) * beam**2, NSIDE, new=True)
    hp.write_map(folder / "map.fits", maps[0], column_units="uK", dtype=float)
    hp.write_map(folder / "iqu.fits", maps, column_units="uK", dtype=float)
    hp.write_map(folder / "mask.fits", apodised_cut(NSIDE, 8, 15), dtype=float)
    hp.write_map(
        folder / "variance.fits", scan_variance(NSIDE, 3), column_units="uK^2", dtype=float
    )
    dust = hp.synfast(30 / (np.arange(3 * NSIDE) + 1.0) ** 2.6, NSIDE)
    for ghz, share in ((70, 1), (100, 2), (143, 5), (217, 20)):
        channel = maps[0] + share * dust + np.random.normal(size=len(dust))
        hp.write_map(folder / f"{ghz}GHz.fits", channel, column_units="uK", dtype=float)
    shutil.copy(ROOT / "needlet_plugin/data/planck2018_lensed.txt", folder / "lensedCls.dat")
    (folder / "my_simulations.py").write_text(SIMULATOR)


def run(command, folder):
    environment = {**os.environ, "MPLBACKEND": "Agg"}
    subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path)
    parser.add_argument("--figures", action="store_true")
    args = parser.parse_args()
    for page in args.pages or [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        blocks = re.findall(r"^```(\S*)\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)
        if unknown := {language for language, _ in blocks} - LANGUAGES:
            sys.exit(f"{page.name}: mark each block as python, sh or text, not {unknown}")
        python = "\n".join(code for language, code in blocks if language == "python")
        shell = [c for language, c in blocks if language == "sh" and "python3 -m venv" not in c]
        print(page.name, flush=True)
        with tempfile.TemporaryDirectory() as folder:
            if page.stem not in ("README", "tutorial"):
                write_inputs(Path(folder))
            if python:
                run([sys.executable, "-c", python], folder)
            for figure in Path(folder).glob("tutorial_*.png") if args.figures else ():
                shutil.copy(figure, ROOT / "docs/figures")
            if page.stem == "README":
                write_inputs(Path(folder))
            for code in shell:
                run(["bash", "-ec", code], folder)


if __name__ == "__main__":
    main()
