"""Results don't depend on how the user has set JAX up, and leave those settings alone."""

from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from simulated import normal_series

import numpyro_tpsmooth as tps

UNUSUAL = {
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
    "jax_debug_nans": True,
    "jax_debug_infs": True,
    "jax_default_matmul_precision": "BF16_BF16_F32",
    "jax_disable_jit": True,
    "jax_default_prng_impl": "rbg",
    "jax_threefry_partitionable": False,
}
TABLE = normal_series(2, (120,), missing=0.05).assign(size=lambda t: np.exp(t["y"] / 3))
DESIGN = tps.design('s(x, bs="cr", k=4)', TABLE)


@contextmanager
def settings(names):
    """For all threads, as a user's `jax.config.update` is."""
    before = {name: getattr(jax.config, name) for name in names}
    try:
        for name in names:
            jax.config.update(name, UNUSUAL[name])
        yield
        assert all(getattr(jax.config, name) == UNUSUAL[name] for name in names)
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def formula_level():
    observations = {"y": tps.family(dist.Gumbel, loc="identity", scale="log")()}
    fit = tps.HMM(2, observations, "x", priors={"transitions": dist.Normal(0, 3)}).fit(TABLE)
    return [
        fit.log_likelihood,
        fit.state_probs(),
        fit.residuals(),
        fit.predict("stationary", TABLE[:2])["upper"],
        fit.simulate(seed=0)["y"],
        fit.forecast(TABLE[:2], draws=4),
        fit.laplace(3).posterior["transitions.coef"],
    ]


def test_a_prior_is_saved_and_loaded_with_no_transfers_allowed(tmp_path):
    fit = tps.HMM(1, {"y": tps.Normal()}, priors={"y.mean": dist.StudentT(4, 0, 3)}).fit(TABLE)
    with settings(UNUSUAL), jax.transfer_guard("disallow"):
        fit.save(tmp_path / "fit.tps")
        assert tps.load(tmp_path / "fit.tps").reml == pytest.approx(fit.reml, abs=1e-12)


def own_model():
    gamma = tps.transition_matrix(tps.predictor("eta", DESIGN, size=2), np.ones(len(TABLE)))
    mean = numpyro.param("mean", jnp.array([0.0, 3.0]))
    log_probs = -((TABLE[["y"]].fillna(1).to_numpy() - mean[None]) ** 2) / 2
    tps.hmm_factor("y", tps.stationary(gamma[0]), gamma, log_probs)


def numpyro_level():
    def model():
        eta = tps.predictor("eta", DESIGN)
        numpyro.sample("z", dist.Normal(eta, 1), obs=TABLE["z"].to_numpy())

    result = tps.efs(model)
    draws = result.sample(5, 1, warmup=10, posterior_predictive=True)
    return [result.reml, result.estimates["eta.coef"], draws.posterior_predictive["z"]]


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::numpyro_tpsmooth.ModelWarning")
@pytest.mark.parametrize("work", [formula_level, numpyro_level])
def test_every_result_is_the_same_to_the_bit(work):
    with settings(UNUSUAL):
        found = work()
    for one, other in zip(found, work(), strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.study
@pytest.mark.parametrize("level", ["formula", "numpyro"])
def test_our_sites_can_be_differentiated_in_a_strict_program_of_the_users(level):
    if level == "formula":
        fit = tps.HMM(2, {"size": tps.Gamma()}, priors={"transitions": dist.Normal(0, 3)}).fit(
            TABLE
        )
        model, values = fit.numpyro_model, {k: v + 0.1 for k, v in fit.estimates.items()}
    else:
        model, values = own_model, {"eta.coef": -np.ones((2, 1)), "eta.s(x)": np.ones((2, 3))}

    def derivatives():
        return jax.jit(jax.value_and_grad(lambda x: log_density(model, (), {}, x)[0]))(values)

    with settings(["jax_numpy_rank_promotion", "jax_numpy_dtype_promotion"]):
        found = derivatives()
    assert found[0].dtype == np.float32
    jax.tree.map(np.testing.assert_array_equal, found, derivatives())
