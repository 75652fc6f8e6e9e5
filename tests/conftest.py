import os

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("quick", deadline=None, derandomize=True, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture
def x64():
    """JAX in 64 bits, for tests that call JAX themselves. Fits must not need it."""
    import jax

    with jax.enable_x64(True):
        yield
