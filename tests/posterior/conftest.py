import warnings

import numpy as np
import pytest
from simulated import normal_series

import numpyro_tpsmooth as tps


@pytest.fixture(scope="package")
def table():
    """Two tracks whose rows are interleaved, with some rows half seen and some not at all."""
    table = normal_series(lengths=(150, 150), missing=0.2, seed=1)
    mixed = table.iloc[np.argsort(np.tile(np.arange(150), 2), kind="stable")]
    return mixed.rename(columns={"y": "m/s"})


@pytest.fixture(scope="package")
def fit(table):
    return tps.HMM(
        ["rest", "move"],
        {"m/s": tps.Normal(), "count": tps.Poisson()},
        transitions='s(hour, bs="cc", k=5)',
        knots={"hour": (0, 24)},
        track="track",
        tie="transitions",
    ).fit(table)


@pytest.fixture(scope="package")
def posterior(fit):
    with warnings.catch_warnings(action="error", category=tps.ModelWarning):
        return fit.sample(draws=700, chains=2, target_accept=0.9, progress=False)
