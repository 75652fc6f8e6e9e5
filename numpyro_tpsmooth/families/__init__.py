"""Observation laws: their links, supports, starting values and distribution functions."""

from numpyro_tpsmooth.families.categorical import Categorical
from numpyro_tpsmooth.families.circular import VonMises, WrappedCauchy
from numpyro_tpsmooth.families.continuous import (
    Exponential,
    Gamma,
    LogNormal,
    Normal,
    StudentT,
    Weibull,
)
from numpyro_tpsmooth.families.counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from numpyro_tpsmooth.families.family import Family
from numpyro_tpsmooth.families.law import Law
from numpyro_tpsmooth.families.links import Link
from numpyro_tpsmooth.families.maker import family
from numpyro_tpsmooth.families.multivariate import MultivariateNormal
from numpyro_tpsmooth.families.proportions import Beta, Dirichlet
from numpyro_tpsmooth.families.spline import SplineDensity
from numpyro_tpsmooth.families.zeros import ZeroInflated, ZeroTruncated

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Dirichlet",
    "Exponential",
    "Family",
    "Gamma",
    "Law",
    "Link",
    "LogNormal",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "SplineDensity",
    "StudentT",
    "VonMises",
    "Weibull",
    "WrappedCauchy",
    "ZeroInflated",
    "ZeroTruncated",
    "family",
]
