"""The published data sets, for tests. They are read from TPSMOOTH_DATA and never downloaded."""

import os

import pytest

from numpyro_tpsmooth.data import datasets


def load(name, *args):
    """Return a data set. If it can't be had, skip the test, or fail it in CI."""
    reason = "set TPSMOOTH_DATA to a folder with the published files (see docs/tables.md)"
    if os.environ.get("TPSMOOTH_DATA"):
        try:
            return getattr(datasets, name)(*args)
        except (FileNotFoundError, ImportError) as error:
            reason = str(error)
    give_up = pytest.fail if os.environ.get("CI") else pytest.skip
    give_up(f"The data set {name} isn't available: {reason}")
