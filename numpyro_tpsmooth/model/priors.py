"""Users' priors on unpenalised coefficients."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.estimation.kinks import at_kinks, kink_failure
from numpyro_tpsmooth.model.layout import Layout
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.devices import own_settings, standard_promotion

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


@dataclass(frozen=True, eq=False)
class Priors:
    distributions: Sequence["Distribution"]
    chosen: np.ndarray
    """For each coefficient, which distribution it has, or -1 for none."""

    @standard_promotion()
    def log_prob(self, values: Array) -> Array:
        terms = (
            prior.log_prob(values[..., np.flatnonzero(self.chosen == k)]).sum(axis=-1)
            for k, prior in enumerate(self.distributions)
        )
        return sum(terms, jnp.zeros(values.shape[:-1]))

    def derivatives(self, coefficients: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log density, its gradient, and the diagonal that is all of its Hessian."""
        if not self.distributions:
            return 0.0, np.zeros(len(coefficients)), np.zeros(len(coefficients))
        with own_settings():
            (value, gradient), (_, diagonal) = self._compiled(coefficients)
        return float(value), np.asarray(gradient), np.asarray(diagonal)

    @cached_property
    def _compiled(self) -> Callable[..., Any]:
        both = jax.value_and_grad(self.log_prob)
        return jax.jit(lambda values: jax.jvp(both, (values,), (jnp.ones_like(values),)))


def resolve_priors(layout: Layout) -> Priors:
    """A name reaches a parameter, one predictor of it, or a coefficient. The narrowest wins."""
    given = layout.model.priors or {}
    chosen = np.full(layout.penalties.size, -1)
    known: dict[str, None] = {}
    users: dict[str, list[str]] = {}
    for group in layout.groups:
        for site in group.sites:
            users.setdefault(site.name, []).extend(group.labels)
    for site, positions in layout.sites.values():
        kinds = list(dict.fromkeys(map(layout.kind, users[site.name])))
        for label, row in zip(site.labels, positions, strict=True) if site.penalty is None else ():
            # A tied coefficient answers to each predictor that has it.
            others = users[site.name] if label.startswith("shared[") else []
            for name, position in zip(site.coefficient_names, row, strict=True):
                wholes = [[label], others, kinds]
                ranks = [[f"{x}:{name}" for x in names] for names in wholes] + wholes
                known.update(dict.fromkeys(x for names in reversed(ranks) for x in names))
                chosen[position] = _narrowest(ranks, given, f"{label}:{name}")
    for name, prior in given.items():
        if name not in known:
            shown = [*list(known)[:12], *(["..."] if len(known) > 12 else [])]
            raise InputError(f"`priors` names {name!r}, which isn't among {shown}.")
        if not _is_on_real_line(prior):
            raise InputError(
                f"The prior for {name!r} is for coefficients on the link scale, so it must be one "
                "NumPyro distribution on the whole real line, such as dist.Normal(0, 3). To vary "
                "it, name single predictors or coefficients."
            )
    return Priors(list(given.values()), chosen)


def _narrowest(ranks: list[list[str]], given: Mapping[str, Any], coefficient: str) -> int:
    for names in ranks:
        found = [name for name in names if name in given]
        if len({id(given[name]) for name in found}) > 1:
            raise InputError(
                f"The priors for {found} all reach {coefficient}, which is one coefficient. Give "
                f"it one prior, under {coefficient!r}."
            )
        if found:
            return list(given).index(found[0])
    return -1


def kinks(layout: Layout, priors: Priors, coefficients: np.ndarray) -> list[str]:
    """Why a search has failed, if it ended where a prior's gradient jumps."""
    kinked = at_kinks(lambda values: priors.derivatives(values)[1], coefficients)
    if not kinked.any():
        return []
    k = priors.chosen[kinked][0]
    held = [layout.coefficient_labels[j] for j in np.flatnonzero(kinked & (priors.chosen == k))]
    kind, name = type(priors.distributions[k]).__name__, list(layout.model.priors or {})[k]
    return [kink_failure(f"the {kind} prior for {name!r}", held)]


def _is_on_real_line(prior: Any) -> bool:
    from numpyro.distributions import Distribution, constraints

    scalar = isinstance(prior, Distribution) and not prior.shape()
    return scalar and prior.support == constraints.real
