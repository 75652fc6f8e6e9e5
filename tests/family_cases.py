"""Every family with two well separated states, and the same laws as SciPy has them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

from numpyro_tpsmooth import families

Gumbel = families.family(dist.Gumbel, loc="identity", scale="log")


@dataclass(frozen=True)
class Case:
    family: families.Family
    truth: dict
    """Each natural parameter's values in states 0 and 1."""
    scipy: Callable
    """From one state's natural parameters, in the order of `truth`, to a SciPy law."""
    key: str | tuple = "y"
    inputs: dict = field(default_factory=dict)
    """Other columns, which are constant."""
    levels: tuple = ()

    @property
    def columns(self):
        return self.key if isinstance(self.key, tuple) else (self.key,)

    def natural(self, state):
        return {name: values[state] for name, values in self.truth.items()}

    def reference(self, state):
        return self.scipy(*self.natural(state).values())

    def simulate(self, states, rng):
        rows = len(states)
        draws = [
            self.reference(s).rvs(size=rows, random_state=rng).reshape(rows, -1) for s in (0, 1)
        ]
        values = np.where(np.asarray(states)[:, None] == 0, *draws)
        if self.levels:
            values = np.array(self.levels)[values]
        columns = dict(zip(self.columns, values.T, strict=True))
        return columns | {name: np.full(rows, value) for name, value in self.inputs.items()}


def log_density(law, x):
    return law.logpmf(x) if hasattr(law, "logpmf") else law.logpdf(x)


@dataclass
class Inflated:
    base: object
    mass: float
    point: float = 0.0

    def logpdf(self, x):
        with np.errstate(divide="ignore"):
            rest = (1 - self.mass) * np.exp(log_density(self.base, x))
            overlap = rest if hasattr(self.base, "logpmf") else 0.0
            return np.log(np.where(x == self.point, self.mass + overlap, rest))

    def cdf(self, x):
        return self.mass * (x >= self.point) + (1 - self.mass) * self.base.cdf(x)

    def mean(self):
        return self.mass * self.point + (1 - self.mass) * self.base.mean()

    def rvs(self, size, random_state):
        draws = self.base.rvs(size=size, random_state=random_state)
        return np.where(random_state.random(size) < self.mass, self.point, draws)


@dataclass
class Truncated:
    base: object

    def logpmf(self, x):
        return np.where(x > 0, self.base.logpmf(x) - self.base.logsf(0), -np.inf)

    def cdf(self, x):
        return np.maximum(self.base.cdf(x) - self.base.pmf(0), 0) / self.base.sf(0)

    def mean(self):
        return self.base.mean() / self.base.sf(0)

    def rvs(self, size, random_state):
        return self.base.ppf(random_state.uniform(self.base.pmf(0), 1, size))


@dataclass
class Circular:
    """A SciPy law of angles about zero, turned to `centre` and cut at pi."""

    base: object
    centre: float

    def logpdf(self, x):
        return self.base.logpdf((x - self.centre) % (2 * np.pi))

    def cdf(self, x):
        grid = np.linspace(-np.pi, np.pi, 200_001)
        cells = np.exp(self.logpdf((grid[1:] + grid[:-1]) / 2)) * np.diff(grid)
        return np.interp(x, grid, np.append(0, cells.cumsum()))

    def mean(self):
        return self.centre

    def rvs(self, size, random_state):
        angles = self.centre + self.base.rvs(size=size, random_state=random_state)
        return np.angle(np.exp(1j * angles))


@dataclass
class Skewed:
    """A Gumbel law by its mean and standard deviation: no spline density is exactly this."""

    centre: float
    sd: float

    def rvs(self, size, random_state):
        standard = (random_state.gumbel(size=size) - np.euler_gamma) * np.sqrt(6) / np.pi
        return self.centre + self.sd * standard


def gamma(mean, sd):
    return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)


def negative_binomial(mean, dispersion):
    return stats.nbinom(1 / dispersion, 1 / (1 + mean * dispersion))


def beta(mean, precision):
    return stats.beta(mean * precision, (1 - mean) * precision)


def trivariate_normal(*values):
    means, sds, (ab, ac, bc) = np.reshape(values, (3, 3))
    corr = np.array([[1, ab, ac], [ab, 1, bc], [ac, bc, 1]])
    return stats.multivariate_normal(means, corr * np.outer(sds, sds))


CASES = {
    "Normal": Case(families.Normal(), {"mean": (-1.0, 4.0), "sd": (0.7, 1.5)}, stats.norm),
    "StudentT": Case(
        families.StudentT(),
        {"mean": (-1.0, 6.0), "scale": (0.7, 1.2), "df": (3.0, 4.0)},
        lambda mean, scale, df: stats.t(df, mean, scale),
    ),
    "Gamma": Case(families.Gamma(), {"mean": (0.5, 6.0), "sd": (0.6, 2.0)}, gamma),
    "LogNormal": Case(
        families.LogNormal(),
        {"meanlog": (-1.0, 2.0), "sdlog": (0.7, 0.4)},
        lambda meanlog, sdlog: stats.lognorm(sdlog, scale=np.exp(meanlog)),
    ),
    "Weibull": Case(
        families.Weibull(),
        {"shape": (0.9, 3.0), "scale": (0.5, 7.0)},
        lambda shape, scale: stats.weibull_min(shape, scale=scale),
    ),
    "Exponential": Case(families.Exponential(), {"mean": (0.3, 9.0)}, lambda m: stats.expon(0, m)),
    "VonMises": Case(
        families.VonMises(),
        {"mean": (0.3, 3.0), "concentration": (6.0, 3.0)},
        lambda mean, kappa: Circular(stats.vonmises(kappa), mean),
    ),
    "WrappedCauchy": Case(
        families.WrappedCauchy(),
        {"mean": (0.3, 3.0), "concentration": (0.85, 0.7)},
        lambda mean, rho: Circular(stats.wrapcauchy(rho), mean),
    ),
    "Poisson": Case(families.Poisson(), {"mean": (1.2, 12.0)}, stats.poisson),
    "NegativeBinomial": Case(
        families.NegativeBinomial(),
        {"mean": (2.0, 40.0), "dispersion": (0.8, 0.2)},
        negative_binomial,
    ),
    "Bernoulli": Case(families.Bernoulli(), {"prob": (0.1, 0.9)}, stats.bernoulli),
    "Binomial": Case(
        families.Binomial(trials="n"),
        {"prob": (0.15, 0.7)},
        lambda prob: stats.binom(12, prob),
        inputs={"n": 12},
    ),
    "Beta": Case(families.Beta(), {"mean": (0.15, 0.75), "precision": (9.0, 14.0)}, beta),
    "Categorical": Case(
        families.Categorical(),
        {"prob[feed]": (0.75, 0.1), "prob[rest]": (0.15, 0.15), "prob[walk]": (0.1, 0.75)},
        lambda *probs: stats.rv_discrete(values=(range(3), probs)),
        levels=("feed", "rest", "walk"),
    ),
    "MultivariateNormal": Case(
        families.MultivariateNormal(),
        {
            "mean[a]": (-1.0, 3.0),
            "mean[b]": (2.0, -2.0),
            "mean[c]": (0.5, 1.5),
            "sd[a]": (0.7, 1.2),
            "sd[b]": (1.0, 0.6),
            "sd[c]": (1.5, 0.9),
            "corr[a,b]": (0.6, -0.4),
            "corr[a,c]": (0.3, 0.5),
            "corr[b,c]": (-0.3, 0.3),
        },
        trivariate_normal,
        key=("a", "b", "c"),
    ),
    "Dirichlet": Case(
        families.Dirichlet(),
        {
            "concentration[a]": (1.5, 12.0),
            "concentration[b]": (3.0, 4.0),
            "concentration[c]": (8.0, 2.0),
        },
        lambda *sizes: stats.dirichlet(sizes),
        key=("a", "b", "c"),
    ),
    "ZeroInflatedGamma": Case(
        families.ZeroInflated(families.Gamma()),
        {"mean": (0.5, 6.0), "sd": (0.4, 2.0), "zero_mass": (0.3, 0.1)},
        lambda mean, sd, mass: Inflated(gamma(mean, sd), mass),
    ),
    "ZeroInflatedPoisson": Case(
        families.ZeroInflated(families.Poisson()),
        {"mean": (2.5, 15.0), "zero_mass": (0.3, 0.1)},
        lambda mean, mass: Inflated(stats.poisson(mean), mass),
    ),
    "ZeroOneInflatedBeta": Case(
        families.ZeroInflated(families.Beta(one_mass=None)),
        {
            "mean": (0.15, 0.75),
            "precision": (9.0, 14.0),
            "one_mass": (0.1, 0.25),
            "zero_mass": (0.3, 0.1),
        },
        lambda mean, precision, one, zero: Inflated(Inflated(beta(mean, precision), one, 1), zero),
    ),
    "ZeroTruncatedNegativeBinomial": Case(
        families.ZeroTruncated(families.NegativeBinomial()),
        {"mean": (3.0, 50.0), "dispersion": (0.5, 0.2)},
        lambda mean, dispersion: Truncated(negative_binomial(mean, dispersion)),
    ),
    "HurdleBinomial": Case(
        families.ZeroInflated(families.ZeroTruncated(families.Binomial(trials="n"))),
        {"prob": (0.15, 0.7), "zero_mass": (0.3, 0.1)},
        lambda prob, mass: Inflated(Truncated(stats.binom(12, prob)), mass),
        inputs={"n": 12},
    ),
    "SplineDensity": Case(
        families.SplineDensity(k=20), {"mean": (-1.0, 5.0), "sd": (1.0, 1.3)}, Skewed
    ),
    "Gumbel": Case(Gumbel(), {"loc": (-1.0, 5.0), "scale": (0.7, 1.2)}, stats.gumbel_r),
}


def bound(family, key="y", **columns):
    """A family's law for these columns, its `y`, and which rows are observed."""
    frame = pd.DataFrame(columns)
    law = family.bind(key, frame)
    return law, *law.read(frame)


def derivatives(law, eta, y):
    """Each row's log density, gradient and Hessian, by forward mode as in a fit."""
    rows = len(y)
    chunks = np.resize(y, (-(-rows // 50), 50, y.shape[1]))  # one shape: each law compiles once
    with jax.enable_x64(True):
        results = [_derivatives(law.kernel, np.asarray(eta, dtype=float), y) for y in chunks]
    return [np.concatenate(parts)[:rows] for parts in zip(*results, strict=True)]


@partial(jax.jit, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0})
def _derivatives(law, eta, y):
    def value(eta):
        return (law.log_prob(list(eta), y),) * 2

    def gradient(eta):
        first, log_probs = jax.jacfwd(value, has_aux=True)(eta)
        return first, (log_probs, first)

    second, lower = jax.jacfwd(gradient, has_aux=True)(eta)
    return *lower, second
