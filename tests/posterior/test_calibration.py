"""One run of `benchmarks/calibration.py`, and the same run on a wrong density."""

import calibration
import numpy as np
import pytest

from numpyro_tpsmooth.autodiff.density import Density

pytestmark = pytest.mark.study


def least_p_value(sampled):
    return np.append(*calibration.p_values(calibration.ranks(0, sampled))).min()


@pytest.mark.parametrize("sampled", [False, True])
def test_ranks_are_uniform(sampled):
    assert least_p_value(sampled) > 0.002


def test_a_likelihood_that_is_counted_twice_is_noticed(monkeypatch):
    evaluate = Density.evaluate

    def twice(*args, **kwargs):
        run = evaluate(*args, **kwargs)
        return run._replace(log_likelihood=2 * run.log_likelihood)

    monkeypatch.setattr(Density, "evaluate", twice)
    assert least_p_value(False) < 0.002
