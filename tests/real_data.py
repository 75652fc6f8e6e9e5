"""The published data sets, for tests. They are read from TPSMOOTH_DATA and never downloaded."""

import os

import pytest

from numpyro_tpsmooth.data import datasets


def or_skip(read, *args):
    """What `read` makes of the published files. Without them, skip the test, or fail it in CI."""
    reason = "set TPSMOOTH_DATA to a folder with the published files (see docs/tables.md)"
    if os.environ.get("TPSMOOTH_DATA"):
        try:
            return read(*args)
        except (FileNotFoundError, ImportError) as error:
            reason = str(error)
    give_up = pytest.fail if os.environ.get("CI") else pytest.skip
    give_up(f"A data set isn't available: {reason}")


def load(name, *args):
    return or_skip(getattr(datasets, name), *args)
