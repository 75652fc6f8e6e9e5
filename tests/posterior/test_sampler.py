"""Seeds, warnings, bad arguments and the NumPyro level."""

import _thread
import signal
import threading
import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.posterior import diagnostics, draws
from numpyro_tpsmooth.posterior.parallel import run_side_by_side
from numpyro_tpsmooth.runtime.progress import Progress

Y = np.array([0.3, 1.9, 1.0, 0.8, 2.4, 0.1])
SEEN = np.arange(6) != 2


def waiting_times():
    rate = numpyro.sample("per/hour", dist.Gamma(2.0, 1.0))
    numpyro.deterministic("mean", 1 / rate)
    with numpyro.plate("visit", 6):
        numpyro.sample("y", dist.Exponential(rate).mask(SEEN), obs=Y)


@pytest.mark.study
def test_the_numpyro_level_and_its_seed():
    result = tps.efs(waiting_times)
    first = result.sample(2000, 2, seed=5, posterior_predictive=True)
    rate = first.posterior["per|hour"].values
    truth = stats.gamma(2 + SEEN.sum(), scale=1 / (1 + Y[SEEN].sum()))
    assert stats.kstest(rate[:, ::5].ravel(), truth.cdf).pvalue > 0.001
    np.testing.assert_allclose(first.posterior["mean"], 1 / rate)
    terms = stats.expon.logpdf(Y[SEEN], scale=1 / rate[..., None])
    np.testing.assert_allclose(first.log_likelihood["y"], terms)
    scaled = first.posterior_predictive["y"] * first.posterior["per|hour"]
    assert scaled.dims == ("chain", "draw", "visit")
    assert stats.kstest(scaled.values.ravel(), stats.expon.cdf).pvalue > 0.001

    again = result.sample(2000, 2, seed=5)
    np.testing.assert_array_equal(again.posterior["per|hour"], rate)
    assert not np.isin(rate[0], rate[1]).any()
    assert not jax.config.jax_enable_x64


@pytest.mark.study
def test_each_kind_of_trouble_gives_one_warning():
    """Two states that are barely apart, a third that never returns, and a short, careless run."""
    table = pd.DataFrame({"y": np.repeat([30, -0.8, 0.8], 6) + np.tile([-0.5, 0.5], 9)})
    priors = dict.fromkeys(["a->b", "b->a", "c->a", "c->b"], dist.Normal(-2, 0.7))
    priors |= dict.fromkeys(["y.mean[a]", "y.mean[b]"], dist.Normal(0, 1))
    model = tps.HMM(list("abc"), {"y": tps.Normal(sd=1.0)}, initial=[0.2, 0.2, 0.6], priors=priors)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        fit = model.fit(table, start={"y.mean": [-1, 1, 30]})
        warnings.simplefilter("always", tps.ModelWarning)
        fit.sample(100, 4, warmup=60, target_accept=0.5)
    for words in ["improper", "swap labels", "R-hat", "effective sample size"]:
        assert sum(words in str(warning.message) for warning in caught) == 1, words
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.study
def test_a_long_table_is_passed_over_at_only_some_draws_and_still_shows_swaps(monkeypatch):
    table = {"y": np.random.default_rng(0).normal(np.tile([0, 5], 5).repeat(6))}
    fit = tps.HMM(2, {"y": tps.Normal(sd=1.0)}).fit(table)
    vectors = np.random.default_rng(1).normal(fit._coefficients, 0.01, (2, 1000, 4))
    means = np.flatnonzero(["mean" in label for label in fit._labels])
    vectors[1][:200, means] = vectors[1][:200, means[::-1]]
    arguments, reader = (vectors, np.zeros((2, 1000, 0)), False, 0, False), fit._reader(True, False)
    plain, passes, swapped = reader.read(*arguments), [], draws._swapped
    monkeypatch.setattr(draws, "_LONG", 1)
    monkeypatch.setattr(draws, "_swapped", lambda x, y: passes.append(len(x)) or swapped(x, y))
    quick = reader.read(*arguments)
    assert sum(passes) == 500
    assert list(quick.swaps[0, 1]) == list(plain.swaps[0, 1]) == [0, 0.2]
    np.testing.assert_equal(quick.groups, plain.groups)


def test_a_wall_gives_divergences_and_their_warning():
    def model():
        numpyro.factor("wall", jax.numpy.where(numpyro.sample("x", dist.Normal()) > 1.5, -1e4, 0))

    with pytest.warns(tps.ModelWarning, match="ended in a divergence"):
        draws = tps.efs(model).sample(1500, 2).posterior["x"].values
    assert stats.kstest(draws[:, ::5].ravel(), stats.truncnorm(-np.inf, 1.5).cdf).pvalue > 0.001


def test_a_transition_never_seen_is_named_with_its_remedy(fit):
    y = np.random.default_rng(0).normal(np.tile(np.repeat([0.0, 6.0], 15), 4))
    table = pd.DataFrame({"y": y, "id": np.arange(120) // 30})

    def improper(priors):
        model = tps.HMM(2, {"y": tps.Normal()}, initial=[0.5, 0.5], track="id", priors=priors)
        with warnings.catch_warnings(action="ignore"):
            return model.fit(table, start={"y.mean": [0, 6]})._improper

    (message,) = improper(None)
    assert "priors={'1->0': dist.Normal(0, 3)}" in message
    assert improper({"1->0": dist.Normal(0, 3)}) == []
    assert fit._improper == []


def test_good_draws_pass_and_a_stuck_chain_does_not():
    draws = np.random.default_rng(0).normal(size=(1, 2000, 2))
    assert diagnostics.mixing_concerns(draws, ["a", "b"]) == []
    draws[..., 1] = 3.0
    assert "inf for b" in diagnostics.mixing_concerns(draws, ["a", "b"])[0]


def test_the_check_rejects_a_heavy_tail():
    result = tps.efs(lambda: numpyro.sample("x", dist.Cauchy().expand([8]).to_event(1)))
    check = result.laplace_check(draws=2000)
    assert check.pareto_k > 0.7
    assert not check.reliable


def test_ctrl_c_stops_every_chain(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs ignore it.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    stopped = threading.Semaphore(0)

    def endless():
        try:
            _thread.interrupt_main()
            while True:
                yield
        finally:
            stopped.release()

    class Task:
        __iter__ = staticmethod(endless)

    with pytest.raises(KeyboardInterrupt):
        run_side_by_side([Task()], Progress("", "", False))
    assert stopped.acquire(timeout=60)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"draws": 0}, "`draws` must be"),
        ({"chains": 1.5}, "`chains` must be"),
        ({"seed": -1}, "`seed` must be"),
        ({"warmup": 0}, "`warmup` must be"),
        ({"posterior_predictive": "LOO"}, "True, False or 'loo', not 'LOO'"),
        ({"log_likelihood": "sum"}, "True, False or 'total', not 'sum'"),
        ({"target_accept": 95}, "between 0 and 1"),
        ({"lambdas": [1.0]}, "'fixed' or 'sample'"),
        ({"lambda_prior": dist.LogNormal()}, "no effect"),
        ({"lambdas": "sample", "lambda_prior": dist.Normal()}, "positive numbers"),
        ({"lambdas": "sample", "lambda_prior": {"s(hour)": dist.LogNormal()}}, "no lambda"),
    ],
)
def test_bad_arguments(fit, arguments, words):
    with pytest.raises(tps.InputError, match=words):
        fit.sample(**arguments)


def test_fixed_lambdas_are_not_sampled(fit, table):
    with pytest.raises(tps.InputError, match="all were fixed"):
        fit.model.fit(table, start=fit, lambdas=[10.0]).sample(lambdas="sample")
