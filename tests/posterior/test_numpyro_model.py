"""`fit.numpyro_model` in NumPyro's own hands, with JAX in its default 32 bits."""

import arviz as az
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, optim
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoDelta
from numpyro.infer.util import log_density

from numpyro_tpsmooth.autodiff.density import inspect_model


@pytest.mark.study
def test_sample_matches_plain_nuts(fit, posterior):
    kernel = NUTS(fit.numpyro_model, init_strategy=init_to_value(values=fit.estimates))
    mcmc = MCMC(kernel, num_warmup=400, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    plain = fit._draws(mcmc.get_samples())[None]
    ours = fit._draws(posterior).reshape(2, 700, -1)
    for power in (1, 2):
        for k, centre in enumerate(plain.mean(axis=(0, 1))):
            a, b = ((draws[..., k] - centre) ** power for draws in (plain, ours))
            assert abs(a.mean() - b.mean()) < 4.5 * np.hypot(az.mcse(a), az.mcse(b))


@pytest.mark.study
def test_svi_finds_the_mode(fit):
    fixed = handlers.substitute(fit.numpyro_model, fit.lambdas.to_dict())
    model = handlers.block(fixed, hide=list(fit.lambdas.index))
    start = {name: value + 0.2 for name, value in fit.estimates.items()}
    guide = AutoDelta(model, init_loc_fn=init_to_value(values=start))
    svi = SVI(model, guide, optim.Adam(0.02), Trace_ELBO())
    found = guide.median(svi.run(jax.random.key(0), 500, progress_bar=False).params)
    for name, value in fit.estimates.items():
        np.testing.assert_allclose(found[name], value, atol=0.02)


def test_predictive_gives_the_natural_parameters(fit, posterior):
    rows = fit._draws(posterior)[:5]
    draws = {name: rows[:, at] for name, (_, at) in fit._layout.sites.items()}
    found = jax.jit(Predictive(fit.numpyro_model, draws))(jax.random.key(0))
    np.testing.assert_allclose(found["count.mean"], posterior.posterior["count.mean"][0, :5], 1e-5)


def test_substitute_and_lift_reach_the_lambdas(fit):
    (name,), prior = fit.lambdas.index, dist.LogNormal(1.0, 2.0)
    fixed = handlers.substitute(fit.numpyro_model, {name: 40.0})
    lifted = handlers.lift(fit.numpyro_model, {name: prior})

    @jax.jit
    def densities(values):
        pairs = (fit.numpyro_model, values), (fixed, values), (lifted, values | {name: 40.0})
        return [log_density(model, (), {}, given)[0] for model, given in pairs]

    plain, at_forty, with_prior = densities(fit.estimates)
    penalties, mode, own = fit._layout.penalties, fit._coefficients, fit.lambdas.iloc[0]
    rank, roughness = np.count_nonzero(penalties.diagonals), penalties.times(mode)[0] @ mode
    change = (rank * np.log(40 / own) - (40 - own) * roughness) / 2
    assert at_forty - plain == pytest.approx(change, abs=2e-3)
    assert with_prior - at_forty == pytest.approx(float(prior.log_prob(40.0)), abs=2e-3)


def test_the_layout_gives_the_density_that_inspection_finds(fit):
    found = inspect_model(fit.numpyro_model).density
    assert found.penalties.names == fit._density.penalties.names
    np.testing.assert_equal(found.positions, fit._density.positions)
    np.testing.assert_allclose(found.penalties.diagonals, fit._density.penalties.diagonals)
