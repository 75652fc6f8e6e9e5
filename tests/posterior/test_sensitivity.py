"""The `log_prior` group and the total log-likelihood, which power-scaling needs."""

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_tpsmooth as tps


def sensitivity(posterior, component, name):
    if az.__version__.startswith("0."):
        return az.psens(posterior, component=component, var_names=[name])
    return az.psense(posterior, group=component, var_names=[name])[name]


def test_priors_are_densities_of_the_sites_own_values():
    y = np.array([0.3, 1.9, 1.0, 0.8])

    def model():
        with numpyro.plate("pair", 2):
            rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        numpyro.sample("y", dist.Exponential(rate), obs=y.reshape(2, 2))
        numpyro.factor("extra", -rate.sum())

    posterior = tps.efs(model).laplace(5, log_likelihood="total")
    rate = posterior.posterior["rate"].values
    assert posterior.log_prior["rate"].dims == ("chain", "draw", "pair")
    np.testing.assert_allclose(posterior.log_prior["rate"], stats.gamma.logpdf(rate, 2))
    total = (2 * np.log(rate) - rate * (y.reshape(2, 2).sum(axis=0) + 1)).sum(axis=-1)
    np.testing.assert_allclose(posterior.log_likelihood["total"], total)


def test_the_total_is_the_fits_own_log_likelihood(fit):
    posterior = fit.laplace(2, log_likelihood="total")
    objective = fit._objective
    vectors = [objective.basis.to_working(vector) for vector in fit._draws(posterior)]
    expected = [objective.value_and_gradient(vector)[0] for vector in vectors]
    np.testing.assert_allclose(posterior.log_likelihood["total"].values.ravel(), expected)


def test_psense_tells_a_prior_that_matters_from_one_that_does_not(fit, table):
    priors = {"count.mean[rest]": dist.Normal(0, 3), "count.mean[move]": dist.Normal(1.4, 0.05)}
    model = tps.HMM(["rest", "move"], fit.model.observations, track="track", priors=priors)
    posterior = model.fit(table, start=fit).laplace(500, log_likelihood="total")
    logs = np.log(posterior.posterior["count.mean"].values)
    expected = stats.norm.logpdf(logs, [0, 1.4], [3, 0.05]).sum(axis=-1)
    np.testing.assert_allclose(posterior.log_prior["count.mean.coef"], expected)
    assert not posterior.log_prior["transitions.coef"].any()

    prior, likelihood = (
        sensitivity(posterior, x, "count.mean").to_series() for x in ("prior", "likelihood")
    )
    assert prior["rest"] < 0.05 < prior["move"] / 4
    # In a conflict the two pull equally hard, and in opposite directions.
    assert likelihood["move"] == pytest.approx(prior["move"], rel=0.2)
