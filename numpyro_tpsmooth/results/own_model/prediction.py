"""What `predict` takes at the NumPyro level: predictors, sites, and the hidden chain's matrices."""

from typing import Any, cast

import jax.numpy as jnp

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families.links import IDENTITY
from numpyro_tpsmooth.markov.forward_backward import Chain
from numpyro_tpsmooth.markov.stationary import stationary_law
from numpyro_tpsmooth.primitives.sites import chain_of
from numpyro_tpsmooth.results.own_model.runs import Call, Runs
from numpyro_tpsmooth.results.own_model.values import SiteValue
from numpyro_tpsmooth.results.prediction.bands import Curve
from numpyro_tpsmooth.results.prediction.predict import row_by_row
from numpyro_tpsmooth.results.prediction.predictions import Prediction, Rows
from numpyro_tpsmooth.results.prediction.regressions import Quantity
from numpyro_tpsmooth.runtime.arrays import Array


def target_of(runs: Runs, what: str) -> SiteValue | Call | None:
    """A site's name comes first, as a site may be named after the predictor that it holds.

    None stands for the chain's fitted values.
    """
    outline = runs.outline
    calls = {call.group.name: call for call in outline.calls}
    if what in outline.values:
        return SiteValue(runs, what)
    if what in calls:
        return calls[what]
    if what in (*_OF_CHAIN, "periodic") and len(outline.chains) == 1:
        return chain_value(runs, "transitions" if what == "periodic" else what)
    if what == "mean" and len(outline.chains) == 1:
        return None
    coefficients = {site.name for call in outline.calls for site in call.group.sites}
    known = (
        ["terms"] * bool(calls) + [*calls] + [x for x in outline.values if x not in coefficients]
    )
    known += [*_OF_CHAIN, "periodic", "mean"] * (len(outline.chains) == 1)
    raise InputError(
        f"This model can predict {list(dict.fromkeys(known))}, but not {what!r:.40}. For anything "
        f"else, name it in the model with numpyro.deterministic({what!r:.40}, ...), and fit again."
    )


def chain_value(runs: Runs, what: str) -> SiteValue:
    return SiteValue(runs, next(iter(runs.outline.chains)), *_OF_CHAIN[what])


def predictor_prediction(call: Call, rows: Rows) -> Prediction:
    labels = call.group.labels
    curves = [Curve((k,) * call.sized, IDENTITY, label) for k, label in enumerate(labels)]
    keys = ("axis_1",) * call.sized
    return row_by_row(
        Quantity(keys, curves, lambda eta: [eta[x] for x in labels], len(labels)), rows
    )


def _transitions(site: dict[str, Any]) -> Array:
    gamma = cast(Chain, chain_of(site)).gamma
    if gamma.ndim == 4:
        raise InputError(
            "These transitions depend on dwell(). Predict them from the tps.HMM's fit."
        )
    return gamma[..., 0] if gamma.shape[-1] == 1 else jnp.moveaxis(gamma, -1, 0)


_OF_CHAIN = {
    "transitions": (_transitions, ("from_state", "to_state")),
    "stationary": (lambda site: stationary_law(_transitions(site)), ("state",)),
}
