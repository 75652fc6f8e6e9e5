"""Laws of several columns, above all in rows that lack some of them."""

import itertools

import numpy as np
import pytest
from family_cases import bound, derivatives, trivariate_normal
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from numpyro_tpsmooth import families as f
from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families.multivariate import MultivariateNormalLaw

KEY = ("a", "b", "c")
SEEN = np.array(list(itertools.product([True, False], repeat=3)))[:-1]


def with_gaps(family, row):
    law, y, observed = bound(
        family, KEY, **dict(zip(KEY, np.where(SEEN, row, np.nan).T, strict=True))
    )
    assert observed.all()
    return law, y


@given(st.tuples(*[st.floats(-2, 2)] * 9))
def test_a_normal_row_with_gaps_has_the_marginal_density(eta):
    row = np.array([0.3, -1.0, 2.0])
    law, y = with_gaps(f.MultivariateNormal(), row)
    full = trivariate_normal(*law.natural(eta).values())
    expected = [
        stats.multivariate_normal.logpdf(row[s], full.mean[s], full.cov[s][:, s]) for s in SEEN
    ]
    value, _, hessian = derivatives(law, eta, y)
    np.testing.assert_allclose(value, expected, rtol=1e-8)
    assert np.isfinite(hessian).all()
    np.testing.assert_array_equal(np.isfinite(law.cdf_limits(eta, y)[1]), SEEN)


@given(st.tuples(*[st.floats(-3, 5)] * 3))
def test_missing_shares_are_pooled(eta):
    row, sizes = np.array([0.2, 0.5, 0.3]), np.exp(eta)
    law, y = with_gaps(f.Dirichlet(), row)
    expected = [stats.dirichlet.logpdf(row, sizes)] + [
        stats.dirichlet.logpdf(row[seen], [*sizes[seen], sizes[~seen].sum()]) for seen in SEEN[1:]
    ]
    value, _, hessian = derivatives(law, eta, y)
    np.testing.assert_allclose(value, expected, rtol=1e-9, atol=1e-10)
    assert np.isfinite(hessian).all()


@pytest.mark.parametrize("family", [f.MultivariateNormal(), f.Dirichlet()])
def test_starts_and_draws_cope_with_gaps(family):
    law, y = with_gaps(family, [0.2, 0.5, 0.3])
    eta = list(law.start(y, np.ones(len(y)), {}))
    np.testing.assert_allclose(law.mean(eta, y)[0], [0.2, 0.5, 0.3])
    assert np.isfinite(law.features(y)).all()
    assert np.isfinite(law.draw(eta, y, np.random.default_rng(0))).all()


def test_a_fixed_correlation_is_that_of_every_pair():
    family = f.MultivariateNormal(mean=0, sd=1, corr=0.4)
    law = family.bind(("a", "b", "c", "d"), None)
    eta = [link.to_link(value) for link, value in zip(law.links, family.settings(law), strict=True)]
    assert list(law.natural(eta).values())[8:] == pytest.approx([0.4] * 6)


def test_normal_draws_have_the_stated_covariance():
    law, eta = MultivariateNormalLaw(KEY), [0, 1, 2, 0, 0.2, -0.2, 0.8, -0.5, 1.0]
    draws = law.draw(eta, np.zeros((50_000, 3)), np.random.default_rng(0))
    expected = trivariate_normal(*law.natural(eta).values()).cov
    np.testing.assert_allclose(np.cov(draws.T), expected, atol=0.03)


def test_a_correlation_that_rounds_to_one_keeps_its_density():
    law, y = with_gaps(f.MultivariateNormal(), [0.0, 0.0, 0.0])
    value = derivatives(law, [0, 0, 0, 0, 0, 0, 25, 0, 0], y)[0][0]
    assert value == pytest.approx(np.log(np.cosh(25)) - 1.5 * np.log(2 * np.pi), rel=1e-12)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([20, 50, 30], "sum isn't one.*the value is 100"),
        ([0.5, 0, 0.5], "Column 'b' has zero or negative shares"),
        ([0.5, np.nan, 0.5], "leaves nothing for the missing ones"),
    ],
)
def test_rows_that_are_not_shares_are_refused(row, message):
    with pytest.raises(InputError, match=message):
        bound(f.Dirichlet(), KEY, **{name: [value] for name, value in zip(KEY, row, strict=True)})


def test_rounded_shares_are_scaled_to_sum_to_one():
    y = bound(f.Dirichlet(), KEY, a=[0.333], b=[0.333], c=[0.333])[1]
    np.testing.assert_allclose(y, 1 / 3)
