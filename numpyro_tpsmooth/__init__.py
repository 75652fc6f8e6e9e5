"""Hidden Markov models with penalised smooths and tensor-product interactions, for NumPyro."""

import importlib
from typing import TYPE_CHECKING, Any

from numpyro_tpsmooth.data import datasets, prepare_tracks, read_table
from numpyro_tpsmooth.errors import InputError, ModelWarning
from numpyro_tpsmooth.estimation.estimate import Interrupted
from numpyro_tpsmooth.families import (
    Bernoulli,
    Beta,
    Binomial,
    Categorical,
    Dirichlet,
    Exponential,
    Gamma,
    LogNormal,
    MultivariateNormal,
    NegativeBinomial,
    Normal,
    Poisson,
    SplineDensity,
    StudentT,
    VonMises,
    Weibull,
    WrappedCauchy,
    ZeroInflated,
    ZeroTruncated,
    family,
)
from numpyro_tpsmooth.formula import design
from numpyro_tpsmooth.hmm import HMM, load
from numpyro_tpsmooth.model.initial.periodic import Periodic
from numpyro_tpsmooth.results.checking.comparison import compare
from numpyro_tpsmooth.results.fit import Fit
from numpyro_tpsmooth.runtime.threads import IMPORTING as _IMPORTING

if TYPE_CHECKING:
    from numpyro_tpsmooth import plot
    from numpyro_tpsmooth.empirical_bayes import efs
    from numpyro_tpsmooth.primitives import (
        HiddenMarkov,
        SmoothingPrior,
        hmm_factor,
        predictor,
        semi_markov_matrix,
        stationary,
        transition_matrix,
    )

__version__ = "0.1.0"

__all__ = [
    "HMM",
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Dirichlet",
    "Exponential",
    "Fit",
    "Gamma",
    "HiddenMarkov",
    "InputError",
    "Interrupted",
    "LogNormal",
    "ModelWarning",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Periodic",
    "Poisson",
    "SmoothingPrior",
    "SplineDensity",
    "StudentT",
    "VonMises",
    "Weibull",
    "WrappedCauchy",
    "ZeroInflated",
    "ZeroTruncated",
    "compare",
    "datasets",
    "design",
    "efs",
    "family",
    "hmm_factor",
    "load",
    "plot",
    "predictor",
    "prepare_tracks",
    "read_table",
    "semi_markov_matrix",
    "stationary",
    "transition_matrix",
]

# NumPyro is slow to import, and a fit at the formula level should not wait for it.
_ON_FIRST_USE = {
    "HiddenMarkov": "primitives",
    "SmoothingPrior": "primitives",
    "efs": "empirical_bayes",
    "hmm_factor": "primitives",
    "predictor": "primitives",
    "semi_markov_matrix": "primitives",
    "stationary": "primitives",
    "transition_matrix": "primitives",
}


def __getattr__(name: str) -> Any:
    if name not in ("plot", "primitives", *_ON_FIRST_USE):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with _IMPORTING:
        module = importlib.import_module(f"{__name__}.{_ON_FIRST_USE.get(name, name)}")
    return getattr(module, name) if name in _ON_FIRST_USE else module


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
