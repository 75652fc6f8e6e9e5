import atexit
import os
import shutil
import tempfile

# Before NumPy is imported: workers that each spread over all cores only get in each other's way.
if "PYTEST_XDIST_WORKER" in os.environ:
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
os.environ.setdefault("MPLBACKEND", "Agg")
# Compiling is much of the suite's time, so workers and subprocesses share what they compile.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="tpsmooth-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")

import numpyro  # noqa: F401  ArviZ leaves it lazy, and a submodule would then be imported twice.
import pytest
from hypothesis import settings

settings.register_profile("quick", deadline=None, derandomize=True, max_examples=25, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    # These are errors where our own code is their cause. The last field is a pattern of modules.
    for category in ("Deprecation", "PendingDeprecation", "Future", "Runtime"):
        config.addinivalue_line("filterwarnings", f"error::{category}Warning:numpyro_tpsmooth.*")


def pytest_sessionfinish(session):
    """In CI every test must run: a skip or an expected failure would hide a fault."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if not os.environ.get("CI") or reporter is None or hasattr(session.config, "workerinput"):
        return
    if evaded := [kind for kind in ("skipped", "xfailed", "xpassed") if reporter.stats.get(kind)]:
        reporter.write_line(f"\nCI allows no {' or '.join(evaded)} tests.", red=True)
        session.exitstatus = session.exitstatus or pytest.ExitCode.TESTS_FAILED


@pytest.fixture
def x64():
    """JAX in 64 bits, for tests that call JAX themselves. Fits must not need it."""
    import jax

    with jax.enable_x64(True):
        yield
