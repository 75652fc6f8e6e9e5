"""A model's arguments as plain data. Of the user's own code only the names are kept."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import jax

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families.custom import Source
from numpyro_tpsmooth.families.maker import FamilyMaker
from numpyro_tpsmooth.model.specification import Specification
from numpyro_tpsmooth.runtime.devices import own_settings
from numpyro_tpsmooth.runtime.threads import IMPORTING
from numpyro_tpsmooth.storage.tags import PRIORS


def pack_model(model: Specification) -> dict[str, Any]:
    packed = {field.name: getattr(model, field.name) for field in fields(model)}
    del packed["functions"]  # The recipes name those that are used.
    for name in ("censored", "exact", "max_dwell"):
        # A checkpoint holds a digest of this, which must stay the same for a model without them.
        if not packed[name]:
            del packed[name]
    if model.priors is not None:
        packed["priors"] = {name: _pack_prior(prior) for name, prior in model.priors.items()}
    return packed


def unpack_arguments(packed: Mapping[str, Any], priors: Mapping[str, Any]) -> dict[str, Any]:
    if packed["priors"] is None:
        return dict(packed)
    stored = packed["priors"].items()
    return {**packed, "priors": {name: _prior(name, entry, priors) for name, entry in stored}}


def own_sources(families: Any) -> dict[str, Source]:
    """The `families` argument of `load`."""
    if families is None:
        return {}
    if not isinstance(families, Mapping) or not all(
        isinstance(maker, FamilyMaker) for maker in families.values()
    ):
        raise InputError(
            "`families` must map names to what tps.family returned, uncalled, as in "
            f"{{'Gumbel': Gumbel}}, not {families!r:.80}."
        )
    return {name: maker.source for name, maker in families.items()}


def _pack_prior(prior: Any) -> list[Any]:
    with IMPORTING:
        import numpyro.distributions as dist

    kind = type(prior).__name__
    if kind in PRIORS and type(prior) is getattr(dist, kind):
        with own_settings():
            return [kind, {name: float(getattr(prior, name)) for name in PRIORS[kind]}]
    return [kind, None]


def _prior(name: str, entry: list[Any], given: Mapping[str, Any]) -> Any:
    with IMPORTING:
        import numpyro.distributions as dist

    kind, parameters = entry
    if parameters is not None and kind in PRIORS:
        # In the precision in which the user's own call would make it.
        with own_settings(x64=jax.config.jax_enable_x64):
            return getattr(dist, kind)(**{key: parameters[key] for key in PRIORS[kind]})
    if name not in given:
        raise InputError(
            f"The prior for {name!r} is a {kind}, which a file can't hold. Pass it again, with "
            f"priors={{{name!r}: ...}}."
        )
    return given[name]
