"""Observation laws: their links, supports, starting values and distribution functions."""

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

__all__ = [
    "Bernoulli",
    "Binomial",
    "Exponential",
    "Family",
    "Gamma",
    "Law",
    "Link",
    "LogNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
    "VonMises",
    "Weibull",
    "WrappedCauchy",
]
