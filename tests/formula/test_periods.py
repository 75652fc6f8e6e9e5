"""A cyclic period that doesn't suit the covariate."""

import numpy as np
import pytest

from numpyro_tpsmooth import ModelWarning, design

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(0)
HOURS = np.arange(240) % 24


@pytest.mark.parametrize("term", ['s(x, bs="cc", k=5)', 's(x, bs="cp", k=5)'])
@pytest.mark.parametrize(
    ("x", "period", "message"),
    [
        (HOURS, (0, 23), r"0 and 23 the same.*\(0, 24\)"),
        (RNG.permutation(HOURS) + 1, (1, 24), r"\(1, 25\)"),
        (np.arange(48) / 2, (0, 23.5), r"\(0, 24\)"),
        (np.arange(60) % 12 + 1, (1, 12), r"\(1, 13\)"),
        (np.arange(60) % 13, (0, 12), r"\(0, 13\)"),
        (HOURS, (0, 365), "cover 6.3%"),
        (RNG.uniform(-3.14, 3.14, 99), (-180, 180), "far longer"),
    ],
)
def test_a_wrong_period_is_named(term, x, period, message):
    with pytest.warns(ModelWarning, match=message):
        design(term, {"x": x}, knots={"x": period})


@pytest.mark.parametrize(
    ("x", "period"),
    [
        (HOURS, (0, 24)),
        (HOURS + 1, (0, 24)),
        (np.linspace(0, 24, 97), (0, 24)),
        (np.linspace(0, 10, 50), (0, 10)),
        (RNG.integers(0, 37, 900) * 10, (0, 360)),
        (np.r_[335:366, 1:60], (0, 365)),
        (np.arange(1, 366), (0, 366)),
    ],
)
def test_a_right_period_gets_no_warning(x, period):
    design('s(x, bs="cc", k=5)', {"x": x}, knots={"x": period})
