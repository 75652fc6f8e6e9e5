"""Continuous time: predictors are log rates, and a step's matrix is exp(Q * gap)."""

from dataclasses import dataclass

from numpyro_tpsmooth.markov.links import Softmax


@dataclass(frozen=True)
class Rates(Softmax):
    pass
