"""The NumPyro level: smoothing priors, linear predictors and the likelihood of an HMM."""

from numpyro_tpsmooth.formula.sites import Site, gather
from numpyro_tpsmooth.primitives.hidden_markov import HiddenMarkov
from numpyro_tpsmooth.primitives.likelihood import ChainLikelihood, chain_factor, hmm_factor
from numpyro_tpsmooth.primitives.predictors import lambda_sites, predictor, sample_site
from numpyro_tpsmooth.primitives.prior import SmoothingPrior
from numpyro_tpsmooth.primitives.transitions import (
    semi_markov_matrix,
    stationary,
    transition_matrix,
)

__all__ = [
    "ChainLikelihood",
    "HiddenMarkov",
    "Site",
    "SmoothingPrior",
    "chain_factor",
    "gather",
    "hmm_factor",
    "lambda_sites",
    "predictor",
    "sample_site",
    "semi_markov_matrix",
    "stationary",
    "transition_matrix",
]
