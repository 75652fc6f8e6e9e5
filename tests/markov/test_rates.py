"""The matrix exponential, against SciPy, exact decimals and automatic differentiation."""

from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.stats import poisson

from numpyro_tpsmooth.markov import uniformisation
from numpyro_tpsmooth.markov.links import off_diagonal
from numpyro_tpsmooth.markov.rates import Rates

QUICK = {"xla_backend_optimization_level": 0}
RING = Rates(3, ((0, 1), (1, 0), (1, 2), (2, 0)))
ILLNESS = Rates(3, ((0, 1), (0, 2), (1, 2)))


def exact_exponential(link, exposure):
    """The plain series and squares, with so many digits that cancellation does no harm."""
    with localcontext(prec=120):
        identity = np.eye(link.states, dtype=int).astype(object)
        scaled = 0 * identity
        for (i, j), value in zip(link.pairs, exposure, strict=True):
            scaled[i, j] = Decimal(value) / 2**60
            scaled[i, i] -= scaled[i, j]
        total = identity
        for k in range(12, 0, -1):
            total = identity + scaled @ total / Decimal(k)
        for _ in range(60):
            total = total @ total
        return total.astype(float)


@pytest.mark.parametrize("states", [1, 2, 3, 6])
def test_equal_to_scipy(states):
    link, rng = Rates(states, off_diagonal(states)), np.random.default_rng(states)
    eta, gaps = rng.normal(-1, 1.5, (len(link.pairs), 50)), rng.exponential(2, 50)
    generator = link.generator(eta)
    for k, (i, j) in enumerate(link.pairs):
        np.testing.assert_array_equal(generator[i, j], np.exp(eta[k]))
    expected = np.moveaxis(expm(np.moveaxis(generator * gaps, -1, 0)), 0, -1)
    np.testing.assert_allclose(link.matrices(eta, gaps), expected, rtol=1e-11)
    if states == 6:
        in_32_bits = jax.jit(link.matrices, compiler_options=QUICK)(eta, gaps)
        np.testing.assert_allclose(in_32_bits, expected, rtol=2e-5)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.dictionaries(st.sampled_from(off_diagonal(4)), st.floats(-10, 8), min_size=1))
def test_every_entry_keeps_its_digits_however_stiff_the_rates(powers):
    link, eta = Rates(4, tuple(powers)), np.log(10) * np.array([*powers.values()])[:, None]
    expected = exact_exponential(link, np.exp(eta[:, 0]))
    gamma = link.matrices(eta, np.ones(1))[..., 0]
    np.testing.assert_allclose(gamma, expected, rtol=1e-11, atol=1e-290)
    assert (gamma >= 0).all()
    assert (gamma[expected == 0] == 0).all()


def test_repeated_eigenvalues_give_poisson_probabilities():
    link = Rates(12, tuple((i, i + 1) for i in range(11)))
    gaps = np.array([1e-10, 0.01, 0.25, 1.0, 30.0, 400.0])
    expected = poisson.pmf(np.arange(11)[:, None], gaps)
    gamma = link.matrices(np.zeros((11, 1)), gaps)
    np.testing.assert_allclose(gamma[0, :11], expected, rtol=1e-11)
    assert not gamma[np.tril_indices(12, -1)].any()


def test_no_gap_no_rate_and_overflow():
    eta = np.array([[0.0, -np.inf, 800.0]] * 4)
    gamma = RING.matrices(eta, np.array([0.0, 1.0, 1.0]))
    np.testing.assert_array_equal(gamma[..., :2], np.stack([np.eye(3)] * 2, axis=-1))
    assert np.isnan(gamma[..., 2]).all()


@pytest.mark.study
@pytest.mark.parametrize(("link", "columns"), [(RING, 40), (ILLNESS, 1)])
def test_derivatives_equal_automatic_differentiation(link, columns):
    rng, gaps = np.random.default_rng(0), np.logspace(-10, 8 if link is RING else 1.5, 40)
    eta = rng.normal(0, 1, (len(link.pairs), columns))
    gamma = link.matrices(eta, gaps)
    weights = rng.uniform(size=gamma.shape) * (gamma > 0)

    def logs(shift):
        return jnp.log(jnp.where(gamma > 0, link.matrices(eta + shift[:, None], gaps), 1.0))

    def weighted(shift):
        return (weights * logs(shift)).sum(axis=(0, 1))

    def everything(shift):
        total = jax.jacrev(jax.grad(lambda s: weighted(s).sum()))(shift)
        return logs(shift), jax.jacfwd(logs)(shift), jax.jacfwd(jax.jacfwd(weighted))(shift), total

    with jax.enable_x64(True):
        values, first, second, total = jax.device_get(
            jax.jit(everything, compiler_options=QUICK)(np.zeros(len(eta)))
        )
    np.testing.assert_allclose(np.exp(values) * (gamma > 0), gamma, rtol=1e-12)
    scores = np.moveaxis(first, -1, 0)
    by_origin, by_target, [(_, second_moments)] = link.moments(eta, gaps, gamma, weights)
    np.testing.assert_allclose(by_origin, (scores * weights).sum(axis=2), rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(by_target, (scores * weights).sum(axis=1), rtol=1e-9, atol=1e-12)
    curvature = second_moments - np.einsum("kijt,lijt->klt", scores * weights, scores)
    np.testing.assert_allclose(curvature, second.T, rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(curvature.sum(axis=-1), total, rtol=1e-9, atol=1e-9)

    # A gradient at an exact zero can be vast, and must count for nothing.
    gamma_gradient = np.divide(weights, gamma, out=np.full(gamma.shape, 1e300), where=gamma > 0)
    gradient = link.gradient(eta, gaps, gamma, gamma_gradient)
    np.testing.assert_allclose(gradient, np.einsum("kijt,ijt->kt", scores, weights), atol=1e-11)
    for k, step in enumerate(1e-5 * np.eye(len(eta))[..., None]):
        change = (link.matrices(eta + step, gaps) - link.matrices(eta - step, gaps)) / 2e-5
        np.testing.assert_allclose(scores[k] * gamma, change, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("distinct", [1, 3])
@pytest.mark.parametrize("link", [RING, ILLNESS, Rates(5, ((0, 1), (1, 2), (2, 3), (3, 4)))])
def test_rows_with_the_same_rates_get_what_each_would_alone(link, distinct, monkeypatch):
    """With a tiny rate, and gaps from tiny ones to some that are too long for the series."""
    rng, count = np.random.default_rng(0), len(link.pairs)
    eta = rng.normal(size=(count, distinct)) - 12 * (np.arange(count) == 1)[:, None]
    eta = eta if distinct == 1 else eta[:, rng.integers(distinct, size=700)]
    gaps = 10 ** rng.uniform(-6, 2.5, 700)
    weights = rng.random((link.states, link.states, 700))

    def results():
        gamma = link.matrices(eta, gaps)
        possible = np.where(gamma > 1e-200, weights, 0.0)
        *firsts, ((_, second),) = link.moments(eta, gaps, gamma, possible)
        return gamma, link.gradient(eta, gaps, gamma, weights), *firsts, second

    assert (
        len(list(uniformisation.with_same_rates(link.states, link.pairs, eta, gaps, 2))) == distinct
    )
    gamma, *derivatives = results()
    monkeypatch.setattr(uniformisation, "_FEWEST_ROWS", np.inf)
    plain, *expected = results()
    np.testing.assert_allclose(gamma, plain, rtol=1e-12, atol=0)
    for found, wanted in zip(derivatives, expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-10)


def test_rates_that_have_run_away_keep_their_gradient():
    rng, link = np.random.default_rng(0), Rates(3, off_diagonal(3))
    eta, change = rng.normal(size=(2, 6, 20))
    eta[0] += np.linspace(0, 200, 20)
    weights = rng.random((3, 3, 20))
    gradient = link.gradient(eta, None, link.matrices(eta), weights)
    up, down = ((link.matrices(eta + h * change) * weights).sum(axis=(0, 1)) for h in (1e-5, -1e-5))
    np.testing.assert_allclose((gradient * change).sum(axis=0), (up - down) / 2e-5, atol=1e-8)
