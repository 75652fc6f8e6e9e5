"""Derivative rules that can't be differentiated again bring a warning, and sound models don't."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_tpsmooth as tps

X, NOISE = np.random.default_rng(0).normal(size=(2, 200))
Y = 1 + np.sin(X) + NOISE


def solver(x):
    """As in a bisection, JAX sees no derivative in it."""
    return jax.lax.stop_gradient(jnp.arcsinh(x))


def with_vjp():
    function = jax.custom_vjp(solver)
    function.defvjp(
        lambda x: (solver(x),) * 2, lambda root, cotangent: (cotangent / jnp.cosh(root),)
    )
    return function


def with_jvp(sound):
    function = jax.custom_jvp(solver)
    inner = function if sound else solver
    function.defjvp(lambda x, dx: (inner(*x), dx[0] / jnp.sqrt(1 + x[0] ** 2)))
    return function


def fit(function, unit=1.0):
    def model():
        eta = numpyro.param("a", 0.0) + numpyro.param("b", 0.0) * (unit * X)
        numpyro.sample("y", dist.Normal(eta + function(eta) / 4), obs=Y)

    return tps.efs(model)


@pytest.mark.parametrize(
    ("function", "unit"),
    [(with_vjp(), 1.0), (with_jvp(sound=False), 1.0), (with_jvp(sound=False), 1e8)],
)
def test_a_rule_that_hides_the_curvature_brings_a_warning(function, unit):
    with pytest.warns(tps.ModelWarning, match="second derivatives don't match"):
        fit(function, unit)


@jax.custom_jvp
def in_32_bits(x):
    """Only the derivative is rounded: with rounded values, whether the search stalls is chance."""
    return jnp.arcsinh(x)


in_32_bits.defjvps(lambda dx, _, x: dx / jnp.sqrt(1 + x.astype(jnp.float32) ** 2).astype(x.dtype))


@pytest.mark.parametrize(
    ("function", "unit"), [(with_jvp(sound=True), 1.0), (in_32_bits, 1.0), (jnp.arcsinh, 1e8)]
)
def test_sound_derivatives_bring_none(function, unit):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit(function, unit).reml == pytest.approx(fit(jnp.arcsinh).reml - np.log(unit))
