"""Densities and derivatives where naive formulas lose their digits."""

import jax
import numpy as np
import pytest
from family_cases import bound, derivatives
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from numpyro_tpsmooth import families as f
from numpyro_tpsmooth.families.circular import wrap
from numpyro_tpsmooth.families.links import Link
from numpyro_tpsmooth.families.special import log_factorial, log_i0e, stirling_error


def up_to_second(function, t):
    functions = function, jax.grad(function), jax.grad(jax.grad(function))
    return jax.jit(jax.vmap(lambda t: [one(t) for one in functions]))(t)


def test_stirlings_error_and_its_derivatives():
    t = np.linspace(-60, 60, 4801) + 1e-3
    x, (value, first, second) = np.exp(t), up_to_second(stirling_error, t)
    derivative = x * (special.digamma(x) - t) + 0.5
    direct = special.gammaln(x) - (x - 0.5) * t + x - np.log(2 * np.pi) / 2
    small, large = t < 3, (t > 9) & (t < 40)
    np.testing.assert_allclose(value[small], direct[small], atol=1e-9)
    np.testing.assert_allclose(value[abs(t) < 3], direct[abs(t) < 3], rtol=0, atol=1e-13)
    np.testing.assert_allclose(first[small], derivative[small], rtol=0, atol=1e-10)
    curvature = derivative - 0.5 + x**2 * special.polygamma(1, x) - x
    np.testing.assert_allclose(second[small], curvature[small], rtol=0, atol=1e-8)
    for result in (value, -first, second):
        np.testing.assert_allclose(result[large], 1 / (12 * x[large]), rtol=1e-7)
        assert np.abs(result[t > 40]).max() < 1e-16


def test_the_bessel_function_and_its_derivatives():
    t = np.linspace(-60, 60, 4801) + 1e-3
    x, (value, first, second) = np.exp(t), up_to_second(log_i0e, t)
    ratio, middle, small = special.i1e(x) / special.i0e(x), t < 5, (t < -20) & (t > -40)
    np.testing.assert_allclose(value, np.log(special.i0e(x)), rtol=1e-10, atol=1e-13)
    np.testing.assert_allclose(first[middle], (x * (ratio - 1))[middle], rtol=0, atol=1e-11)
    np.testing.assert_allclose(second[middle], (x**2 * (1 - ratio**2) - x)[middle], atol=1e-9)
    np.testing.assert_allclose(first[t > 20], -0.5, rtol=1e-8)
    np.testing.assert_allclose(second[small], -x[small], rtol=1e-7)


def test_log_factorials():
    counts = np.append(np.arange(200.0), [1e6, 1e15])
    expected = special.gammaln(counts + 1)
    np.testing.assert_allclose(jax.jit(log_factorial)(counts), expected, rtol=1e-13)


def test_a_vanishing_dispersion_leaves_poissons_law_with_the_right_score():
    counts = np.array([0.0, 1, 2, 7, 30])
    law, y, _ = bound(f.NegativeBinomial(), y=counts)
    value, gradient, hessian = derivatives(law, [np.log(4), -20], y)
    np.testing.assert_allclose(value, stats.poisson.logpmf(counts, 4), atol=1e-6)
    score = np.exp(-20) * ((counts - 4) ** 2 - counts) / 2
    np.testing.assert_allclose(gradient[:, 1], score, rtol=1e-4)
    np.testing.assert_allclose(hessian[:, 1, 1], score, rtol=1e-4)
    np.testing.assert_allclose(law.cdf([np.log(4), -700], y), stats.poisson.cdf(counts, 4))


def test_many_degrees_of_freedom_leave_the_normal_law_with_the_right_score():
    z = np.array([-3.0, 0, 0.5, 2])
    law, y, _ = bound(f.StudentT(), y=z)
    value, gradient, _ = derivatives(law, [0, 0, 20], y)
    np.testing.assert_allclose(value, stats.norm.logpdf(z), atol=1e-7)
    np.testing.assert_allclose(gradient[:, 2], -np.exp(-20) * (z**4 - 2 * z**2 - 1) / 4, rtol=1e-4)


@pytest.mark.parametrize("family", [f.Gamma(), f.Beta()])
def test_a_tiny_spread_leaves_the_normal_law(family):
    z, sd = np.array([-2.0, 0, 1]), 1e-5
    law, y, _ = bound(family, y=0.5 + sd * z)
    eta = np.log([0.5, sd] if family == f.Gamma() else [1, 0.25 / sd**2])
    np.testing.assert_allclose(derivatives(law, eta, y)[0], stats.norm.logpdf(z) - np.log(sd), 1e-4)


def test_a_von_mises_mean_of_pi_is_like_any_other():
    angles = np.random.default_rng(0).vonmises(np.pi, 3, 500)
    law, y, _ = bound(f.VonMises(), y=np.append(angles, [np.pi, -np.pi, 0]))
    _, gradient, hessian = derivatives(law, [np.pi, np.log(3)], y)
    np.testing.assert_allclose(gradient[:, 0], -3 * np.sin(y[:, 0]), atol=1e-12)
    np.testing.assert_allclose(hessian[:, 0, 0], 3 * np.cos(y[:, 0]), atol=1e-12)
    assert abs(wrap(law.start(y, np.ones(len(y)), {})[0] - np.pi)) < 0.1


def test_a_truncated_count_with_a_tiny_mean_is_one():
    law, y, _ = bound(f.ZeroTruncated(f.NegativeBinomial()), y=[1, 2])
    value, gradient, _ = derivatives(law, [-40, 0], y)
    np.testing.assert_allclose(value, [0, -40], atol=1e-12)
    np.testing.assert_allclose(gradient[:, 0], [0, 1], atol=1e-12)
    assert law.draw([-40.0, 0.0], y, np.random.default_rng(0)).tolist() == [[1], [1]]
    assert law.mean([-40.0, 0.0], y).tolist() == [[1], [1]]


@pytest.mark.parametrize(
    ("family", "values", "eta", "probs"),
    [
        (f.Bernoulli(), [0, 1], [np.inf], [0, 1]),
        (f.Binomial(trials=3), [0, 2, 3], [-np.inf], [1, 0, 0]),
        (f.ZeroInflated(f.Poisson()), [0, 1], [0, -np.inf], [np.exp(-1)] * 2),
        (f.ZeroInflated(f.Poisson()), [0, 1], [0, np.inf], [1, 0]),
        (f.ZeroInflated(f.Gamma()), [0, 1], [0, 0, -np.inf], [0, np.exp(-1)]),
        (f.ZeroInflated(f.Gamma()), [0, 1], [0, 0, np.inf], [1, 0]),
        (f.ZeroInflated(f.Binomial(trials=2)), [0, 1, 2], [np.inf, -np.inf], [0, 0, 1]),
        (f.Categorical(), ["a", "b", "c"], [-np.inf, 0], [0.5, 0, 0.5]),
    ],
)
def test_a_parameter_on_its_bound_leaves_the_derivatives_finite(family, values, eta, probs):
    law, y, _ = bound(family, y=values)
    value, gradient, hessian = derivatives(law, eta, y)
    np.testing.assert_allclose(np.exp(value), probs, atol=1e-13)
    backwards = jax.jit(jax.grad(lambda eta: law.log_prob(list(eta), y).sum()))(
        np.array(eta, float)
    )
    assert np.isfinite(gradient).all() & np.isfinite(hessian).all() & np.isfinite(backwards).all()


@given(st.sampled_from(["identity", "log", "logit", "atanh"]), st.floats(-8, 8))
def test_links_are_inverted(name, eta):
    link = Link(name)
    assert link.bounds[0] < link.to_natural(eta) < link.bounds[1]
    assert link.to_link(link.to_natural(eta)) == pytest.approx(eta, abs=1e-8)


@given(st.sampled_from([f.VonMises(), f.WrappedCauchy()]), st.floats(-10, 10), st.floats(-10, 10))
def test_the_distribution_function_of_angles_rises_from_minus_pi_to_pi(family, mean, strength):
    law, _, _ = bound(family, y=[0.0])
    at_most = law.cdf([mean, strength], np.linspace(-np.pi, np.pi, 41)[:, None])
    np.testing.assert_allclose(at_most[[0, -1]], [0, 1], atol=1e-9)
    assert np.diff(at_most).min() > -1e-9
