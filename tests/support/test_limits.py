"""Jobs that are too large are refused before anything is allocated: here, under a 2 GB cap."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from helpers import run_python

CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
import numpy as np, needlet_plugin as ndl
def field(nside):
    return ndl.NeedletField(None, np.broadcast_to(1.0, 12 * nside**2))
for job in sys.argv[1:]:
    try:
        eval(job)
        print("not refused")
    except ValueError as error:
        print(error)
"""

JOBS = {
    "ndl.NeedletBank(3000, 1.0000001)": "raise B",
    "ndl.NeedletBank.mexican(3000, 1.0000001)": "raise B",
    "ndl.NeedletBank(10**10)": "limit of 32768",
    "ndl.NeedletBank.from_nside(2**20)": "limit of 8192",
    "ndl.pixel_window(2**20, 10)": "limit of 8192",
    "field(16384)": "limit of 8192",
    "field(8192)": "GB of memory",
    "ndl.transform(field(512), ndl.NeedletBank(1500, 1.04))": "multiresolution",
    "ndl.goodness_of_fit(field(1024), np.ones(3072), ndl.NeedletBank(2048, 1.03))": "raise B",
    "ndl.NeedletField.from_fits('huge.fits')": "limit of 8192",
    "ndl.NeedletField.from_fits('partial.fits')": "GB of memory",
    "ndl.read_spectrum('long.txt')": "32 MiB",
}


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    for name, nside in (("huge", 2**24), ("partial", 8192)):
        hp.write_map(folder / f"{name}.fits", np.ones(768), partial=name == "partial")
        fits.setval(folder / f"{name}.fits", "NSIDE", value=nside, ext=1)
    with (folder / "long.txt").open("wb") as file:
        file.truncate(3 * 10**9)
    done = run_python("-c", CAPPED, *JOBS, cwd=folder, OMP_NUM_THREADS="1")
    assert done.returncode == 0, done.stderr
    return dict(zip(JOBS, done.stdout.splitlines(), strict=True))


@pytest.mark.parametrize("job", JOBS)
def test_refusal_says_what_to_lower(refusals, job):
    assert JOBS[job] in refusals[job]
