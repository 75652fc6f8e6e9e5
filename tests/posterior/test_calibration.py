"""A little of `benchmarks/calibration.py`, and the same on a wrong density."""

import calibration
import numpy as np
import pytest

from numpyro_tpsmooth.autodiff.density import Density

pytestmark = pytest.mark.study


def least_p_value(sampled):
    ranks = [calibration.ranks(seed, sampled) for seed in range(1 if sampled else 2)]
    return np.append(*calibration.p_values(np.vstack(ranks))).min()


@pytest.mark.parametrize("sampled", [False, True])
def test_ranks_are_uniform(sampled):
    assert least_p_value(sampled) > 0.002


def test_a_posterior_that_is_half_as_wide_is_noticed(monkeypatch):
    """Smaller faults, such as a likelihood counted twice, may escape so few replicates."""
    evaluate = Density.evaluate

    def sharper(*args, **kwargs):
        run = evaluate(*args, **kwargs)
        return type(run)(run.trace, *(4 * part for part in run[1:]))

    monkeypatch.setattr(Density, "evaluate", sharper)
    assert least_p_value(False) < 0.002
