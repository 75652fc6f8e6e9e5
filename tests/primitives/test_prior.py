"""`SmoothingPrior` against SciPy's singular normal, and `predictor` against its design."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from scipy.stats import multivariate_normal
from simulated import normal_series

import numpyro_tpsmooth as tps

pytestmark = pytest.mark.usefixtures("x64")


def roughness(width, order):
    differences = np.diff(np.eye(width), order, axis=0)
    return differences.T @ differences


TENSOR = [np.kron(roughness(4, 2), np.eye(3)), np.kron(np.eye(4), roughness(3, 1))]
PENALTIES = {
    "one": [roughness(12, 2)],
    "tensor": TENSOR,
    "three that don't commute": [*TENSOR, roughness(12, 3)],
    "diagonals": [np.arange(12.0) % 3, np.arange(12.0) % 2],
}


@jax.jit
def log_prob(prior, value):
    """The prior goes in as a pytree."""
    return prior.log_prob(value)


@pytest.mark.parametrize("name", PENALTIES)
def test_a_batch_equals_scipys_singular_normal(name):
    penalties, rng = PENALTIES[name], np.random.default_rng(0)
    lambdas, values = rng.uniform(0.5, 9, (2, len(penalties))), rng.normal(size=(3, 1, 12))
    prior = tps.SmoothingPrior(penalties, lambdas)
    assert (prior.batch_shape, prior.event_shape) == ((2,), (12,))
    matrices = [np.diag(p) if p.ndim == 1 else p for p in penalties]
    for found, weights in zip(np.asarray(log_prob(prior, values)).T, lambdas, strict=True):
        precision = np.tensordot(weights, matrices, 1)
        covariance = np.linalg.pinv(precision, 1e-10, hermitian=True)
        on_range = values[:, 0] @ precision @ covariance
        expected = multivariate_normal(cov=covariance, allow_singular=True).logpdf(on_range)
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_lambdas_ten_orders_apart_keep_the_rank():
    lambdas = np.array([[1e-3, 1e7], [1e7, 1e-3]])
    # A Kronecker sum's eigenvalues are the sums of its margins'.
    first = np.r_[0, 0, np.linalg.eigvalsh(roughness(4, 2))[2:]]
    second = np.r_[0, np.linalg.eigvalsh(roughness(3, 1))[1:]]
    spectra = [np.add.outer(a * first, b * second) for a, b in lambdas]
    expected = [np.log(values[values > 0] / (2 * np.pi)).sum() / 2 for values in spectra]
    found = log_prob(tps.SmoothingPrior(TENSOR, lambdas), np.zeros(12))
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_predictor_is_its_design_times_its_sites():
    table, rng = normal_series(), np.random.default_rng(0)
    design = tps.design("y + shared(z) + offset(hour) + te(x, hour, k=3)", table)
    coef, shared, smooth = rng.normal(size=(2, 2)), rng.normal(size=(1, 1)), rng.normal(size=(2, 8))
    values = {"eta.coef": coef, "eta.shared": shared, "eta.te(x,hour)": smooth}
    with handlers.trace() as trace, handlers.substitute(data=values):
        eta = tps.predictor("eta", design, size=2)
    expected = coef[:, :1] + np.outer(coef[:, 1], table["y"]) + smooth @ design.matrix[:, 3:].T
    expected += (shared.item() * table["z"] + table["hour"]).to_numpy()
    np.testing.assert_allclose(eta, expected.T, atol=1e-12)
    lambdas = [f"eta[{k}]:te(x,hour)[{margin}]" for k in (0, 1) for margin in ("x", "hour")]
    assert [name for name, site in trace.items() if site["type"] == "param"] == lambdas

    constant = handlers.substitute(tps.predictor, {"c.coef": np.array([[2.0]])})
    np.testing.assert_array_equal(constant("c", tps.design("1", table)), np.full(len(table), 2.0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tps.SmoothingPrior(TENSOR, 1.0), "one lambda for each penalty"),
        (lambda: tps.SmoothingPrior(-np.eye(3), 1.0), "positive semi-definite"),
        (lambda: tps.SmoothingPrior(np.ones((2, 3)), 1.0), "square matrices"),
        (lambda: tps.predictor("eta", np.ones((5, 2))), "result of tps.design"),
        (lambda: tps.predictor("eta", tps.design("1", {"x": [1]}), 0), "positive whole size"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(tps.InputError, match=message):
        call()


def test_an_improper_prior_cant_be_drawn_from():
    with pytest.raises(NotImplementedError, match="improper: it leaves 1 of its 2"):
        tps.SmoothingPrior(np.diag([1.0, 0.0]), 1.0).sample(None)


@pytest.mark.parametrize("penalties", [[[1.0, 0], [1, 3]], [np.eye(2), np.ones((2, 2))]])
def test_draws_of_a_proper_prior_have_its_precision(penalties):
    lambdas = np.array([[1.0, 2.0], [4.0, 0.5]])
    prior = tps.SmoothingPrior(penalties, lambdas)
    draws = np.asarray(jax.jit(lambda key: prior.sample(key, (40000,)))(jax.random.key(0)))
    matrices = [np.diag(x) if np.ndim(x) == 1 else x for x in penalties]
    for own, weights in zip(draws.swapaxes(0, 1), lambdas, strict=True):
        whitened = own @ np.linalg.cholesky(np.tensordot(weights, matrices, 1))
        np.testing.assert_allclose(whitened.T @ whitened / len(own), np.eye(2), atol=0.03)
