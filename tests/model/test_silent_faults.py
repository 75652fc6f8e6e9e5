"""Inputs that could give a wrong answer with no sign of it."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from simulated import normal_series

import numpyro_tpsmooth as tps

NORMAL = {"y": tps.Normal()}
SMOOTH = tps.HMM(2, NORMAL, 's(hour, bs="cc", k=6)', knots={"hour": (0, 24)})


@pytest.fixture(scope="module")
def table():
    return normal_series(2, (1200,), seed=3)


def test_a_lambda_that_was_fixed_at_infinity_comes_back_when_freed(table):
    null = SMOOTH.fit(table, lambdas=[1e10, 1e10])
    freed = SMOOTH.fit(table, start=null)
    assert not freed.boundary
    assert freed.reml == pytest.approx(SMOOTH.fit(table).reml, abs=1e-3)


def test_an_earlier_fit_with_its_states_in_another_order_is_refused(table):
    earlier = tps.HMM(["low", "high"], NORMAL).fit(table)
    with pytest.raises(tps.InputError, match="same order"):
        tps.HMM(["high", "low"], NORMAL).fit(table, start=earlier)


def test_states_that_the_model_puts_out_of_order_are_named(table):
    model = tps.HMM(["low", "high"], {"y": tps.Normal(), "count": tps.Poisson([3.0, 1.0])})
    with pytest.warns(tps.ModelWarning, match=r"the states are \['high', 'low'\]"):
        fit = model.fit(table)
    assert "not by the mean of y" in str(fit.summary(check=False))


def test_draws_from_a_relabelled_fit_are_refused(table):
    model = tps.HMM(2, NORMAL)
    fit, swapped = model.fit(table), model.fit(table, start={"y.mean": [3, 0]})
    draws = fit.laplace(20, log_likelihood=False)
    with pytest.raises(tps.InputError, match="relabelled"):
        swapped.predict("observations", posterior=draws)


def test_a_prior_reaches_a_term_that_only_some_transitions_share():
    formulas = {(0, 1): "shared(z)", (1, 0): "shared(z)"}
    model = tps.HMM(3, NORMAL, formulas, priors={"transitions:z": dist.Normal(0.5, 1e-4)})
    fit = model.fit(normal_series(3, (400,)), start={"y.mean": [0, 3, 6]})
    assert fit.estimates["0->1,1->0.shared"].item() == pytest.approx(0.5, abs=1e-3)


def test_a_term_is_not_shared_across_formulas(table):
    with pytest.raises(tps.InputError, match="shared in more than one formula"):
        tps.HMM(2, NORMAL, {(0, 1): "shared(z)", (1, 0): "x + shared(z)"}).fit(table)


def test_a_lag_in_the_transitions_equals_a_shifted_column(table):
    shifted = table.assign(before=table["z"].shift(1).bfill())
    fits = [tps.HMM(2, NORMAL, formula).fit(shifted) for formula in ("lag(z)", "before")]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, abs=1e-6)


def test_a_grid_of_dwell_times_is_said_to_be_a_series(table):
    fit = tps.HMM(2, NORMAL, "x").fit(table)
    with pytest.warns(tps.ModelWarning, match="as a series"):
        fit.dwell_times({"x": np.linspace(0, 1, 5)}, by="x", level=None)


def test_efs_leaves_the_users_arrays_fit_for_32_bits(table):
    design, y = tps.design("s(x, k=5)", table), table["y"].to_numpy().copy()

    def model(y):
        numpyro.sample("y", dist.Normal(tps.predictor("mean", design), 2.0), obs=y)

    result = tps.efs(model, y)
    for run in (result.numpyro_model, lambda: model(y)):
        value = jax.jit(lambda sites, run=run: log_density(run, (), {}, sites)[0])(result.estimates)
        assert value.dtype == np.float32
        assert value == pytest.approx(result.log_likelihood, abs=50)
