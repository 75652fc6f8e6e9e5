"""A Gaussian smooth with known scale, whose posterior is known at fixed and at sampled lambdas."""

import arviz as az
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import numpyro_tpsmooth as tps

SD = 0.5
FORMULA = 'z + s(x, bs="cr", k=6) + ti(x, z, bs="cr", k=3)'
pytestmark = pytest.mark.filterwarnings("error::numpyro_tpsmooth.ModelWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    x, z = rng.random((2, 80))
    return pd.DataFrame({"x": x, "z": 10 + z, "y": np.sin(5 * x) + z + SD * rng.normal(size=80)})


@pytest.fixture(scope="module")
def gam(data):
    return tps.HMM(1, {"y": tps.Normal(mean=FORMULA, sd=SD)}).fit(data)


@pytest.fixture(scope="module")
def exact(data):
    """Lambdas to the posterior's mean and covariance, and the log marginal likelihood."""
    terms = tps.design(FORMULA, data).terms
    x = np.hstack([term.matrix.dense() for term in terms])
    penalties = []
    for term in terms:
        for penalty in term.penalties:
            penalties.append(np.zeros(x.shape[1]))
            penalties[-1][term.columns] = penalty
    information, score = x.T @ x / SD**2, x.T @ data["y"].to_numpy() / SD**2

    def at(lambdas):
        diagonal = np.asarray(lambdas) @ np.array(penalties)
        precision = information + diagonal[..., None] * np.eye(x.shape[1])
        covariance = np.linalg.inv(precision)
        mean = covariance @ score
        log_det_penalty = np.log(diagonal[..., np.any(penalties, axis=0)]).sum(-1)
        return (
            mean,
            covariance,
            (mean @ score + log_det_penalty - np.linalg.slogdet(precision)[1]) / 2,
        )

    return at


def assert_moments(draws, mean, second):
    """Means and mean squares of (chains, draws, k), within 4.5 Monte Carlo errors."""
    for values, truth in [(draws, mean), ((draws - mean) ** 2, second)]:
        errors = [float(np.ravel(az.mcse(values[..., k]))[0]) for k in range(len(mean))]
        assert np.abs((values.mean(axis=(0, 1)) - truth) / errors).max() < 4.5


@pytest.mark.study
@pytest.mark.parametrize("method", ["sample", "laplace"])
def test_fixed_lambdas(gam, exact, method):
    mean, covariance, _ = exact(gam.lambdas)
    draws = gam._draws(getattr(gam, method)(draws=1500, chains=2, log_likelihood=False))
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T).T
    assert_moments(white.reshape(2, 1500, -1), np.zeros(len(mean)), 1.0)


@pytest.mark.study
def test_sampled_lambdas(gam, exact):
    """By quadrature over three lambdas: one under the default prior, two under the user's."""
    from numpyro_tpsmooth.posterior.lambda_priors import default_medians

    names = gam.lambdas.index
    given = {
        names[1]: dist.LogNormal(2.0, 2.0),
        names[2]: dist.LogUniform(np.exp(-2.0), np.exp(8.0)),
    }
    posterior = gam.sample(1200, 2, lambdas="sample", lambda_prior=given, target_accept=0.9)
    axes = np.linspace(-6, 14, 50), np.linspace(-8, 12, 25), np.arange(-1.8, 8, 0.4)
    rho = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    mean, covariance, log_weights = exact(np.exp(rho))
    sd, scale = np.exp(-rho[:, 0] / 2), default_medians(gam._estimate)[0] ** -0.5
    log_weights += stats.halfcauchy.logpdf(sd, scale=scale) + np.log(sd)
    log_weights += stats.norm.logpdf(rho[:, 1], 2, 2)
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    means = np.hstack([mean, rho])
    variances = np.hstack([np.einsum("gii->gi", covariance), 0 * rho])
    centre = weights @ means
    coefficients = gam._draws(posterior).reshape(2, 1200, -1)
    draws = np.concatenate([coefficients, np.log(posterior.posterior["lambdas"].values)], axis=-1)
    assert list(posterior.posterior["penalty"].values) == list(names)
    assert_moments(draws, centre, weights @ (variances + (means - centre) ** 2))


def test_an_exact_approximation_passes_its_check(gam):
    assert gam.laplace_check(draws=100) == (0.0, True)


def test_the_correction_is_the_spread_of_draws_as_the_lambdas_vary(gam, exact):
    """A draw is b + R z. Both b and R are differentiated numerically here."""
    from scipy.linalg import sqrtm

    rho, spread = np.log(gam.lambdas.to_numpy()), np.nan_to_num(gam._rho_covariance)
    covariance = exact(np.exp(rho))[1]
    root = np.linalg.cholesky(covariance)

    def parts(rho):
        mean, moved, _ = exact(np.exp(rho))
        relative = np.linalg.solve(root, np.linalg.solve(root, moved).T)
        return np.column_stack([mean, root @ sqrtm(relative)])

    derivatives = np.array([(parts(rho + h) - parts(rho - h)) / 2e-3 for h in 1e-3 * np.eye(3)])
    expected = covariance + np.einsum("jk,jaz,kbz->ab", spread, derivatives, derivatives)
    found = gam._corrected_laplace.root @ gam._corrected_laplace.root.T
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(found / scale, expected / scale, atol=1e-4)
    assert gam.corrected_aic > gam.aic


def test_the_correction_is_near_mgcvs():
    """From gam(y ~ ..., poisson, method="REML"): AIC, and predict(unconditional=TRUE)'s errors.

    They can't agree exactly, as mgcv's second term depends on its basis.
    """
    t = np.arange(200)
    x, z = t * 0.6180339887 % 1, t * 0.7548776662 % 1
    mean = np.exp(1 + np.sin(5 * x) + 0.6 * np.cos(4 * z) * x)
    y = stats.poisson.ppf((t * t * 0.4142135624 + 0.5) % 1, mean)
    table, formula = pd.DataFrame({"x": x, "z": z, "y": y}), 's(x,bs="cr",k=8) + s(z,bs="cr",k=8)'
    fit = tps.HMM(1, {"y": tps.Poisson(mean=formula)}).fit(table, method="reml")
    rows = np.hstack([term.matrix.dense() for term in tps.design(formula, table).terms])[:5]
    errors = np.linalg.norm(rows @ fit._corrected_laplace.root, axis=1)
    np.testing.assert_allclose(errors, [0.17994, 0.09959, 0.06355, 0.15124, 0.08977], rtol=0.01)
    assert fit.corrected_aic == pytest.approx(782.569, abs=0.2)
