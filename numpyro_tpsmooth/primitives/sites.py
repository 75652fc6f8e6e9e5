"""What a traced site holds, for the code that reads a model's trace.

It is all kept on the site's distribution. NumPyro hashes `infer`, which can't hold arrays.

A `HiddenMarkov` site's distribution, `hidden_markov_of(site)`, goes to `prior_chain`, `draw_series`
and `draw_values` in `hidden_markov.py`. It is a pytree, as are `Chain` and `Stream`.
"""

from collections.abc import Mapping
from typing import Any

from numpyro_tpsmooth.formula.sites import Site
from numpyro_tpsmooth.markov.forward_backward import Chain
from numpyro_tpsmooth.primitives.hidden_markov import HiddenMarkov, chain_at, streams_at
from numpyro_tpsmooth.primitives.likelihood import ChainLikelihood, WholeSeries
from numpyro_tpsmooth.primitives.prior import CoefficientPrior
from numpyro_tpsmooth.primitives.streams import Stream
from numpyro_tpsmooth.runtime.arrays import Array

Message = Mapping[str, Any]


def has_chain(site: Message) -> bool:
    """Whether the site is an `hmm_factor` or an observed `HiddenMarkov`."""
    return isinstance(site.get("fn"), WholeSeries) and site["is_observed"]


def chain_of(site: Message) -> Chain[Array] | None:
    """The site's chain, given its data. Any `handlers.scale` is left in `site["scale"]`."""
    if not has_chain(site):
        return None
    own = site["fn"]
    return own.chain if isinstance(own, ChainLikelihood) else chain_at(own, site["value"])


def is_stochastic(site: Message) -> bool:
    """False if the site is an `hmm_factor` whose matrices' rows needn't sum to one."""
    return not isinstance(site.get("fn"), ChainLikelihood) or site["fn"].stochastic


def hidden_markov_of(site: Message) -> HiddenMarkov | None:
    return site["fn"] if isinstance(site.get("fn"), HiddenMarkov) else None


def streams_of(site: Message) -> list[Stream]:
    """Each distribution of a `HiddenMarkov` site, with its data. Other sites have none."""
    series = hidden_markov_of(site)
    return [] if series is None else streams_at(series, site["value"])


def layout_of(site: Message) -> Site | None:
    """The predictors and columns of a site of coefficients."""
    return site["fn"].layout if isinstance(site.get("fn"), CoefficientPrior) else None
