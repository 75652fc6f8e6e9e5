"""Users' own families, with and without the distribution's own cdf, mean and draws."""

import pickle

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from family_cases import Gumbel, bound
from scipy import stats

from numpyro_tpsmooth import families as f
from numpyro_tpsmooth.errors import InputError, ModelWarning


class Bare(dist.Distribution):
    """Another distribution's density and support, and nothing else."""

    def __init__(self, inner, shift=0.0):
        self.inner, self.shift = inner, shift
        super().__init__(inner.batch_shape)

    @property
    def support(self):
        return self.inner.support

    def log_prob(self, value):
        return self.inner.log_prob(value) + self.shift


def bare(distribution, **links):
    return f.family(lambda **given: Bare(distribution(**given)), name="Bare", **links)()


LOGISTIC = bare(dist.Logistic, loc="identity", scale="log")
GAMMA = bare(dist.Gamma, concentration="log", rate="log")
POISSON = bare(dist.Poisson, rate="log")


@pytest.mark.parametrize(
    ("family", "natural", "reference"),
    [
        (LOGISTIC, (3e6, 2.0), stats.logistic(3e6, 2)),
        (LOGISTIC, (-1e-5, 1e-7), stats.logistic(-1e-5, 1e-7)),
        (GAMMA, (0.4, 1e-4), stats.gamma(0.4, scale=1e4)),
        (bare(dist.Beta, concentration1="log", concentration0="log"), (0.7, 5), stats.beta(0.7, 5)),
        (bare(dist.LogNormal, loc="identity", scale="log"), (0, 2.5), stats.lognorm(2.5)),
        (POISSON, (700.0,), stats.poisson(700)),
    ],
)
def test_a_density_alone_gives_all_the_rest(family, natural, reference):
    rng = np.random.default_rng(0)
    law, y, _ = bound(family, y=reference.rvs(1000, random_state=rng))
    eta = [link.to_link(value) for link, value in zip(law.links, natural, strict=True)]
    np.testing.assert_allclose(law.cdf(eta, y), reference.cdf(y[:, 0]), atol=2e-5)
    for mean in (law.mean(eta, y), law.location(eta)):
        np.testing.assert_allclose(mean, reference.mean(), rtol=0, atol=1e-5 * reference.std())
    draws = law.draw(eta, y, rng)[:, 0]
    assert stats.ks_2samp(draws, y[:, 0]).pvalue > 1e-3
    start = list(law.start(y, np.ones(1000), {}))
    assert np.abs(law.cdf(start, y) - reference.cdf(y[:, 0])).max() < 0.04


def test_each_row_gets_its_own_parameters():
    law, y, _ = bound(LOGISTIC, y=[0.0, 1.0, 2.0])
    loc, scale = np.array([1.0, -2.0, 1.0]), np.array([[0.5], [3.0]])
    expected = stats.logistic.cdf(y[:, 0], loc, scale)
    np.testing.assert_allclose(
        law.cdf_limits([loc, np.log(scale)], y)[1][..., 0], expected, atol=2e-5
    )


def test_a_law_with_no_mean_says_so_and_is_ordered_by_its_median():
    law, y, _ = bound(bare(dist.Cauchy, loc="identity", scale="log"), y=[-30.0, 2.0])
    np.testing.assert_allclose(law.cdf([4.0, 0.0], y), stats.cauchy.cdf(y[:, 0], 4), atol=2e-5)
    assert law.location([4.0, 0.0]) == pytest.approx(4, abs=1e-3)
    with pytest.warns(ModelWarning, match="no finite mean"):
        assert np.isnan(law.mean([4.0, 0.0], y)).all()


def test_a_density_that_is_not_normalised_is_caught():
    family = f.family(lambda loc: Bare(dist.Normal(loc), jnp.log(2)), loc="identity")
    law, y, _ = bound(family(), y=[0.0])
    with pytest.raises(InputError, match="integrates numerically to 2, not 1"):
        law.cdf_limits([0.0], y)


def test_a_kink_is_pointed_out(recwarn):
    f.family(dist.SoftLaplace, loc="identity", scale="log")
    assert not recwarn.list
    with pytest.warns(ModelWarning, match="isn't smooth in loc"):
        f.family(dist.Laplace, loc="identity", scale="log")


def test_a_law_on_the_circle_takes_angles():
    family = f.family(dist.VonMises, loc="identity", concentration="log")()
    angles = np.random.default_rng(0).vonmises(np.pi, 4, 500) % (2 * np.pi)
    (law, y, _), built_in = bound(family, y=angles), bound(f.VonMises(), y=angles)[0]
    eta = list(law.start(y, np.ones(500), {}))
    assert np.cos(eta[0]) < -0.99
    np.testing.assert_allclose(law.cdf(eta, y), built_in.cdf(eta, y), atol=2e-5)
    with pytest.raises(InputError, match="degrees"):
        bound(family, y=[90])


def test_the_wrappers_take_it():
    law, y, _ = bound(f.ZeroInflated(f.ZeroTruncated(POISSON)), y=[0, 1, 2, 3])
    built_in = bound(f.ZeroInflated(f.ZeroTruncated(f.Poisson())), y=[0, 1, 2, 3])[0]
    np.testing.assert_allclose(
        law.cdf_limits([0.5, -1.0], y), built_in.cdf_limits([0.5, -1.0], y), atol=1e-12
    )
    np.testing.assert_allclose(law.start(y, np.ones(4), {}), built_in.start(y, np.ones(4), {}), 0.1)


@pytest.mark.parametrize(
    ("family", "values", "message"),
    [
        (GAMMA, [1, -1], "outside Bare's support, 0 to inf.*row 1"),
        (GAMMA, [1, 0], r"ZeroInflated\(Bare\(\)\)"),
        (POISSON, [1, 0.5], "fractional counts"),
    ],
)
def test_the_support_is_checked(family, values, message):
    with pytest.raises(InputError, match=message):
        bound(family, y=values)


def test_an_end_with_a_density_is_allowed():
    family = f.family(lambda loc: dist.TruncatedNormal(loc, low=0.0, high=1.0), loc="identity")
    assert bound(family(), y=[0, 1])[2].all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: f.family(dist.Gumbel(), loc="identity"), "distribution's class"),
        (lambda: f.family(dist.Gumbel), "a link for each"),
        (lambda: f.family(dist.Gumbel, loc="probit"), "no link 'probit'"),
        (lambda: f.family(dist.Gumbel, mu="identity"), "can't be made from.*mu"),
        (lambda: f.family(dist.Gumbel, scale="identity"), "leave its range"),
        (lambda: f.family(lambda s: dist.Gumbel(0, s), s="identity"), "in its range"),
        (lambda: f.family(dist.BinomialProbs, probs="logit", total_count="log"), "total_count"),
        (lambda: f.family(dist.Pareto, scale="log", alpha="log"), "support moves"),
        (lambda: f.family(lambda a: dist.Normal(a, np.ones(2)), a="log"), "of one number"),
        (lambda: Gumbel(mean=0), "no parameter 'mean'"),
        (lambda: Gumbel(loc=True), "Gumbel's loc can't be True"),
        (lambda: f.ZeroInflated(Gumbel), "Call the family"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_it_prints_and_pickles():
    family = pickle.loads(pickle.dumps(Gumbel))(loc="s(x)", scale=[1, None])
    assert repr(family) == "Gumbel(loc='s(x)', scale=[1.0, None])"
    assert family == Gumbel(loc="s(x)", scale=[1, None])
    assert family.settings(family.bind("y", None)) == ("s(x)", (1.0, None))
