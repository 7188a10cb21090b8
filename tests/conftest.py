import os
import shutil
import sys
from pathlib import Path

import matplotlib
import pytest
from helpers import SMALL_MASK, estimator, sky
from hypothesis import HealthCheck, settings

import needlet_plugin as ndl

matplotlib.use("Agg")

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_sessionfinish(session):
    """With NEEDLET_NO_SKIPS set, as in CI, a skipped test fails the run."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("NEEDLET_NO_SKIPS") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nTests were skipped, and NEEDLET_NO_SKIPS is set.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("NEEDLET_TEST_DATA")
    if not folder:
        pytest.skip("NEEDLET_TEST_DATA is not set: docs/test-data.md says what it holds")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def nmt():
    return pytest.importorskip("pymaster", reason="pymaster (NaMaster) is not installed")


@pytest.fixture
def mpiexec():
    """The start of a command that runs a Python module on three MPI ranks."""
    pytest.importorskip("mpi4py", reason="mpi4py is not installed")
    program = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    if not program:
        pytest.skip("mpiexec is not installed")
    return [program, "-n", "3", sys.executable, "-m", "mpi4py.futures"]


@pytest.fixture(scope="session")
def field():
    return ndl.NeedletField(SMALL_MASK, sky(16))


@pytest.fixture(scope="session")
def built(field):
    return estimator(field, n_draws=500)
