"""What NumPyro's handlers have done to a model's sites, where that matters to `efs`."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.ops.provenance import eval_provenance
from numpyro.primitives import Messenger

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.primitives.likelihood import WholeSeries
from numpyro_tpsmooth.primitives.prior import SmoothingPrior
from numpyro_tpsmooth.primitives.sites import Message, chain_of, layout_of
from numpyro_tpsmooth.runtime.arrays import Array


def is_scaled(site: Message) -> bool:
    scale = site.get("scale")
    return isinstance(scale, jax.core.Tracer) or not (scale is None or np.array_equal(scale, 1))


def smoothing_prior(site: Message) -> SmoothingPrior | None:
    """The site's smoothing prior, if it counts once and as it is."""
    prior = site["fn"]
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    return prior if isinstance(prior, SmoothingPrior) and not is_scaled(site) else None


def lambdas_within(site: Message) -> Array | None:
    """The lambdas of a smoothing prior, however it has been scaled, masked or transformed."""
    prior = site.get("fn")
    while hasattr(prior, "base_dist"):
        prior = prior.base_dist  # type: ignore[union-attr]
    return prior.lambdas if isinstance(prior, SmoothingPrior) else None


def check_message(site: Message) -> None:
    """Refuses what `efs` can't fit, before NumPyro tries to draw a value for it."""
    if site["type"] == "plate" and site["value"] is None and site["kwargs"]["rng_key"] is None:
        raise InputError(
            f"The plate {site['name']!r} has a subsample_size, but efs needs all of the rows. "
            "Leave it out."
        )
    if not isinstance(site.get("fn"), WholeSeries):
        return
    if not site["is_observed"]:
        raise InputError(
            f"The site {site['name']!r} has no data. Give it some by obs= or handlers.condition, "
            "with NaN where a value is missing, and without handlers.uncondition or obs_mask."
        )
    if np.ndim(site["scale"]):
        raise InputError(
            f"handlers.scale gives the site {site['name']!r} an array of weights, but a chain's "
            "likelihood is no sum over its rows. Give one number, or a site to each track."
        )


def warn_of_interventions(model: Any) -> None:
    """`handlers.do` keeps the site that it cuts off, which then adds to the degrees of freedom."""
    while isinstance(model, Messenger):
        if isinstance(model, handlers.do):
            warn(
                f"handlers.do leaves {list(model.data or ())} in the model as latent sites with no "
                "effect, and `edf`, `aic` and `bic` count them. Use handlers.condition instead."
            )
        model = model.fn


def fixed_parameters(
    model: Callable[[], Any], trace: Mapping[str, Message], free: list[str]
) -> frozenset[str]:
    """The observed sites that are parameters held at a value, as by `handlers.condition`.

    A trace doesn't tell them from data. They are coefficients, or else have a distribution that
    depends on no `free` site and a value that another site depends on.
    """
    observed = [
        name
        for name, site in trace.items()
        if site["type"] == "sample"
        and site["is_observed"]
        and not isinstance(site["fn"], WholeSeries | dist.Unit)
    ]
    fixed = {n for n in observed if layout_of(trace[n]) or smoothing_prior(trace[n]) is not None}
    if fixed.issuperset(observed):
        return frozenset(fixed)

    def densities(**values: Array) -> dict[str, Any]:
        given = {name: trace[name]["value"] for name in free} | values
        sites = handlers.trace(handlers.substitute(model, given)).get_trace()
        return {
            name: chain_of(site) or site["fn"].log_prob(site["value"])
            for name, site in sites.items()
            if site["type"] == "sample"
        }

    def reached_from(names: list[str]) -> set[str]:
        sources = eval_provenance(densities, **{name: trace[name]["value"] for name in names})
        return {name for name, own in sources.items() if any(jax.tree.leaves(own))}

    for name in set(observed) - fixed - reached_from(free):
        # A value that the model hands to NumPy, or branches on, is data.
        with suppress(jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            if reached_from([name]) - {name}:
                fixed.add(name)
    return frozenset(fixed)
