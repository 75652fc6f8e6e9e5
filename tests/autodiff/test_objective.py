"""`AutodiffObjective` against JAX's own derivatives of a forward algorithm written out here."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.autodiff import objective as autodiff
from numpyro_tpsmooth.autodiff.density import inspect_model
from numpyro_tpsmooth.hessian import assembly
from numpyro_tpsmooth.hessian import vector_products as tangents
from numpyro_tpsmooth.runtime import threads

jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 600))
TRACK = np.repeat([0, 1, 2], [256, 1, 343])


def plain_factor(name, initial, gamma, log_probs, track=None):
    track = np.zeros(len(log_probs), int) if track is None else track

    def step(filtered, row):
        first, restart, gamma, log_probs = row
        joint = jnp.where(first, restart, filtered @ gamma) * jnp.exp(log_probs)
        return joint / joint.sum(), jnp.log(joint.sum())

    initial = jnp.broadcast_to(initial, (track.max() + 1, gamma.shape[-1]))
    gamma = jnp.broadcast_to(gamma, (len(track), *gamma.shape[-2:]))
    rows = np.diff(track, prepend=-1) > 0, initial[track], gamma, log_probs
    numpyro.factor(name, jax.lax.scan(step, initial[0], rows)[1].sum())


def two_chains(factor):
    """One varies by row, with zeros and a law for each track. One is constant, with ten states."""
    a, b, c = numpyro.sample("a", dist.Normal(np.zeros((3, 3))))
    sd = numpyro.sample("sd", dist.LogNormal())
    gamma = jax.nn.softmax(a * b[:, None] * X[:, None, None], where=~np.eye(3, k=1, dtype=bool))
    factor("few", gamma[:3, 0], gamma, dist.Normal(c, sd).log_prob(Y[:, None]), TRACK)
    grid = np.linspace(-1, 1, 10)
    gamma = jax.nn.softmax(-((grid[:, None] * a[0] - grid) ** 2) * sd)
    factor("many", gamma[3], gamma, -((X[:, None] - grid * b[1]) ** 2), TRACK)


def scaled(factor):
    a = numpyro.sample("a", dist.Normal(np.zeros(2)))
    with handlers.scale(scale=0.3):
        gamma = jax.nn.softmax(a * np.eye(2))
        factor("y", np.array([0.2, 0.8]), gamma, -((Y[:30, None] - a) ** 2))


@pytest.mark.study
@pytest.mark.parametrize("model", [two_chains, scaled])
def test_equal_to_plain_differentiation(model, monkeypatch, x64):
    monkeypatch.setattr(autodiff, "_BATCH", 4)
    monkeypatch.setattr(autodiff, "_LONG", 0)  # Other tests have one program do both halves.
    monkeypatch.setattr(tangents, "_ENTRIES", 1)
    density, vector, _, _ = inspect_model(partial(model, tps.hmm_factor))
    plain = inspect_model(partial(model, plain_factor)).density
    objective = autodiff.AutodiffObjective(density)

    def log_density(vector):
        run = plain.evaluate(vector, jnp.ones(0))
        return run.log_likelihood + run.log_prior

    def derivatives(vector):
        return *jax.value_and_grad(log_density)(vector), jax.hessian(log_density)(vector)

    vector = vector + np.random.default_rng(1).normal(0, 0.3, len(vector))
    value, gradient, hessian = jax.device_get(jit(derivatives)(vector))
    assert objective.value_and_gradient(vector)[0] == pytest.approx(value, rel=1e-12)
    np.testing.assert_allclose(objective.value_and_gradient(vector)[1], gradient, rtol=1e-9)
    information = objective.information(vector).part(np.arange(len(vector)))
    np.testing.assert_allclose(information, -hessian, rtol=1e-8, atol=1e-9)


TABLE = {"x": X, "y": Y, "z": X * X * Y * Y}
WIDE = tps.design("te(x, y, k=c(6, 5)) + shared(z) + offset(x)", TABLE)


def rows_apart():
    """Three states, a forbidden move, a track shorter than the opening, and other sites."""
    eta, other = tps.predictor("eta", WIDE, size=2), handlers.scope(tps.predictor, "in")("x", WIDE)
    a = numpyro.sample("a", dist.Normal(np.zeros(2)))
    logits = eta[:, :1, None] * np.eye(3) + (eta[:, 1] * a[0])[:, None, None] * np.arange(3)
    gamma = jax.nn.softmax(logits, where=~np.eye(3, k=1, dtype=bool))
    initial = jax.nn.softmax(gamma[np.array([0, 256, 257]), 0] * gamma[np.array([1, 256, 258]), 2])
    log_probs = -((Y[:, None] - other[:, None] - a[1] * np.arange(3)) ** 2)
    tps.hmm_factor("y", initial, gamma, log_probs, TRACK)
    tps.hmm_factor("x", np.ones(2) / 2, np.eye(2) * 0.8 + 0.1, eta * X[:, None] * a, TRACK)
    numpyro.sample("also", dist.Normal(other * eta[:, 0] + a[0]), obs=X)


def rows_joined():
    eta = tps.predictor("eta", WIDE, size=2)
    numpyro.sample("y", dist.Normal(eta[:, 0] + 1e-4 * jnp.roll(eta[:, 1], 1)), obs=X)


def no_chain():
    eta = tps.predictor("eta", WIDE, size=2)
    numpyro.sample("y", dist.Normal(eta[:, 0], jnp.exp(eta[:, 1] / 10)), obs=X)


@pytest.mark.study
@pytest.mark.parametrize("model", [rows_apart, rows_joined, no_chain])
def test_the_hessian_by_rows_is_the_plain_one_or_is_refused(model, monkeypatch):
    objective = autodiff.AutodiffObjective(inspect_model(model).density)
    size = objective.penalties.size
    monkeypatch.setattr(
        assembly, "CHUNK", 16
    )  # Blocks of 128 rows, so one ends where a track does.
    monkeypatch.setattr(threads, "cores", lambda: 2)
    vector = np.random.default_rng(0).normal(0, 0.3, size)
    point = objective._point(vector)
    assert objective._structure.opening == (2 if model is rows_apart else 0)
    assert (objective._hessian_by_rows(point) is None) == (model is rows_joined)
    information = objective.information(vector).part(np.arange(len(vector)))
    np.testing.assert_allclose(information, -objective._hessian_by_columns(point), atol=1e-9)
    monkeypatch.setattr(assembly, "_NARROW", 1)
    monkeypatch.setattr(assembly, "_WIDE", 1)
    assert (objective._hessian_by_rows(point) is None) == (model is rows_joined)
    np.testing.assert_allclose(objective.information(vector).part(np.arange(size)), information)


@pytest.mark.parametrize("model", [rows_joined, no_chain])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_covariates_units_do_not_decide_whether_rows_are_apart(model, unit):
    def extended():
        model()
        numpyro.sample("side", dist.Normal(numpyro.param("slope", 0.0) * (unit * X)), obs=Y)

    objective = autodiff.AutodiffObjective(inspect_model(extended).density)
    point = objective._point(np.zeros(objective.penalties.size))
    assert (objective._hessian_by_rows(point) is None) == (model is rows_joined)


@pytest.mark.parametrize("swapped", [False, True])
def test_predictors_taken_in_numpy_are_the_models_own(swapped, x64):
    """`do` leaves a site latent, but hands the predictor another value."""

    def model():
        with handlers.do(data={"eta.shared": np.ones((1, 1))} if swapped else {}):
            eta = tps.predictor("eta", WIDE, size=2)
        numpyro.factor("y", -(eta[:, 0] * eta[:, 1] - X) @ Y)

    density = inspect_model(model).density
    assert len(density.predictors) == 1 - swapped
    vector, ones = RNG.normal(size=density.penalties.size), np.ones(len(density.penalties.names))
    plain = jit(jax.value_and_grad(lambda v: density.evaluate(v, ones).log_likelihood))(vector)
    found = autodiff.AutodiffObjective(density).value_and_gradient(vector)
    np.testing.assert_allclose(np.append(*found), np.append(*plain), rtol=1e-10)
