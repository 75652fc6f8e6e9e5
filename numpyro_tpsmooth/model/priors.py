"""Users' priors on unpenalised coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from numpyro_tpsmooth.arrays import Array
from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.model.layout import Layout


@dataclass(frozen=True, eq=False)
class Priors:
    distributions: Sequence[dist.Distribution]
    chosen: np.ndarray
    """For each coefficient, which distribution it has, or -1 for none."""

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
        with jax.enable_x64(True):
            (value, gradient), (_, diagonal) = self._compiled(coefficients)
        return float(value), np.asarray(gradient), np.asarray(diagonal)

    def on_site(self, positions: np.ndarray) -> dist.Distribution | None:
        chosen = self.chosen[positions.ravel()]
        own = Priors(self.distributions, chosen)
        return _SitePrior(own, positions.shape) if (chosen >= 0).any() else None

    @cached_property
    def _compiled(self) -> Callable[..., Any]:
        both = jax.value_and_grad(self.log_prob)
        return jax.jit(lambda values: jax.jvp(both, (values,), (jnp.ones_like(values),)))


class _SitePrior(dist.Distribution):
    """Independent entries, some of which are flat."""

    support = constraints.independent(constraints.real, 2)
    pytree_aux_fields = ("priors",)

    def __init__(self, priors: Priors, shape: tuple[int, ...]) -> None:
        self.priors = priors
        super().__init__((), shape)

    def log_prob(self, value: Array) -> Array:
        return self.priors.log_prob(jnp.reshape(value, (*np.shape(value)[:-2], -1)))


def resolve_priors(layout: Layout) -> Priors:
    """A name reaches a parameter, one predictor of it, or a coefficient. The narrowest wins."""
    given = layout.model.priors or {}
    chosen = np.full(layout.penalties.size, -1)
    known: dict[str, None] = {}
    kinds = {site.name: layout.kind(g.labels[0]) for g in layout.groups for site in g.sites}
    for site, positions in layout.sites.values():
        for label, row in zip(site.labels, positions, strict=True) if site.penalty is None else ():
            kind = kinds[site.name]
            for name, position in zip(site.coefficient_names, row, strict=True):
                names = [f"{label}:{name}", f"{kind}:{name}", label, kind]
                known.update(dict.fromkeys(reversed(names)))
                chosen[position] = next((list(given).index(n) for n in names if n in given), -1)
    for name, prior in given.items():
        if name not in known:
            shown = [*list(known)[:12], *(["..."] if len(known) > 12 else [])]
            raise InputError(f"`priors` names {name!r}, which isn't among {shown}.")
        if (
            not isinstance(prior, dist.Distribution)
            or prior.shape()
            or prior.support != constraints.real
        ):
            raise InputError(
                f"The prior for {name!r} is for coefficients on the link scale, so it must be one "
                "NumPyro distribution on the whole real line, such as dist.Normal(0, 3). To vary "
                "it, name single predictors or coefficients."
            )
    return Priors(list(given.values()), chosen)
