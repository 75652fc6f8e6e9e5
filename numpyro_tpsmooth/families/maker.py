"""`family`: checks a user's distribution and links, and finds the support."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.families.custom import CustomFamily, Source
from numpyro_tpsmooth.families.family import Family, Setting, tidy_setting
from numpyro_tpsmooth.families.links import Link
from numpyro_tpsmooth.families.quadrature import Support, tabulate
from numpyro_tpsmooth.runtime.devices import own_settings
from numpyro_tpsmooth.runtime.threads import IMPORTING

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


@dataclass(frozen=True, repr=False)
class FamilyMaker:
    """What `family` returns. It is called as the classes of the built-in families are."""

    source: Source

    def __repr__(self) -> str:
        return f"<family {self.source.name}({', '.join(self.source.parameters)})>"

    def __call__(self, **settings: Setting) -> Family:
        name, parameters = self.source.name, self.source.parameters
        if unknown := [key for key in settings if key not in parameters]:
            raise InputError(f"{name} has no parameter {unknown[0]!r}. It has {list(parameters)}.")
        values = (tidy_setting(settings.get(key), f"{name}'s {key}") for key in parameters)
        return CustomFamily(self.source, tuple(values))


def family(
    distribution: Callable[..., "Distribution"], /, *, name: str | None = None, **links: str
) -> FamilyMaker:
    """Make a family from a NumPyro distribution of one number.

    Parameters
    ----------
    distribution : callable
        A distribution's class, or a function that returns a distribution. It needs `log_prob` and
        `support`. Where it lacks `cdf`, `mean` or `sample`, they are computed numerically.
    name : str, optional
        The name in summaries and in saved fits: by default, that of `distribution`.
    **links : str
        For each keyword argument of `distribution`: "identity", "log", "logit" or "atanh".

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> Gumbel = family(dist.Gumbel, loc="identity", scale="log")
    >>> Gumbel(loc="s(x)")
    Gumbel(loc='s(x)')
    """
    with IMPORTING:
        from numpyro.distributions import Distribution, constraints

    example = 'as in tps.family(dist.Gumbel, loc="identity", scale="log")'
    if isinstance(distribution, Distribution) or not callable(distribution):
        raise InputError(f"Give a distribution's class, or a function that makes one, {example}.")
    if not links:
        raise InputError(f"Give a link for each of the distribution's parameters, {example}.")
    inner = getattr(distribution, "func", distribution)  # functools.partial has no name
    name = str(name or getattr(inner, "__name__", type(inner).__name__))
    line = Support(-np.inf, np.inf, False)
    source = Source(
        name, distribution, tuple(links), tuple(map(Link, links.values())), line, (), False
    )
    # Two sets of parameters on either side of 1, where many densities change their kind.
    probes = [(sign * np.linspace(0.7, 0.9, len(links))).tolist() for sign in (-1, 1)]
    with own_settings():
        first, second = (_instance(source, eta) for eta in probes)
        support = _support(first, name)
        if support != _support(second, name):
            raise _moving_support(name)
    source = replace(source, support=support, angular=first.support is constraints.circular)
    if support.discrete:
        return FamilyMaker(source)
    _check_smooth(source, np.array(probes[1]))
    ends = np.array([support.low, support.high])
    if not np.isfinite(ends).any():
        return FamilyMaker(source)
    logs: Any = [source.ask("log_prob", eta, ends) for eta in probes]
    excluded = ends[np.isfinite(ends) & ~np.isfinite(logs).all(axis=0)]
    return FamilyMaker(replace(source, excluded=tuple(excluded.tolist())))


def _instance(source: Source, eta: list[float]) -> "Distribution":
    from numpyro.distributions import Distribution

    links = dict(zip(source.parameters, source.links, strict=True))
    _check_links(source.name, getattr(source.distribution, "arg_constraints", {}), links)
    try:
        instance = source.at(eta)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{source.name} can't be made from the parameters {list(links)}: {error} Give a link "
            "for each of its arguments, by that argument's name, that keeps it in its range."
        ) from error
    if not isinstance(instance, Distribution) or instance.shape() != ():
        raise InputError(
            f"{source.name} must give a NumPyro distribution of one number when each parameter is "
            "one number. For several columns, use MultivariateNormal or Dirichlet."
        )
    return instance


def _check_links(name: str, ranges: Any, links: Mapping[str, Link]) -> None:
    """Refuse a link that lets its parameter leave its range, where the density is nonsense."""
    from numpyro.distributions import constraints

    for key, link in links.items():
        allowed = ranges.get(key) if isinstance(ranges, Mapping) else None
        if allowed is None or constraints.is_dependent(allowed):
            continue
        low, high = _ends(allowed)
        if allowed.is_discrete or link.bounds[0] < low or link.bounds[1] > high:
            raise InputError(
                f"The {link.name} link lets {name}'s {key} leave its range, {allowed}. Use "
                '"log" for a positive parameter and "logit" for a probability, or give a function '
                f"that sets {key} itself."
            )


def _check_smooth(source: Source, eta: np.ndarray) -> None:
    """Warn of a kink, which derivatives miss: the mean curvature isn't the score's variance."""
    ask: Any = partial(source.ask, "log_prob")
    table, step = tabulate(partial(ask, list(eta)), source.support), 1e-5
    bulk = table.mass > 1e-10
    for name, move in zip(source.parameters, step * np.eye(len(eta)), strict=True):
        before, here, after = (ask(list(eta + k * move), table.points)[bulk] for k in (-1, 0, 1))
        variance = table.mass[bulk] @ ((after - before) / (2 * step)) ** 2
        curvature = table.mass[bulk] @ (2 * here - before - after) / step**2
        if abs(curvature - variance) > 0.1 * variance + 1e-3:
            warn(
                f"{source.name}'s log density isn't smooth in {name}, or isn't normalised. Unless "
                f"{name} is fixed, fits may not converge, and standard errors and lambdas will be "
                "wrong. Use a smooth distribution, such as SoftLaplace for Laplace."
            )
            return


def _support(instance: "Distribution", name: str) -> Support:
    from numpyro.distributions import constraints

    support: Any = instance.support
    if support is None:
        raise InputError(f"{name} has no support: set it, as in support = constraints.real.")
    if constraints.is_dependent(support):
        raise _moving_support(name)
    return Support(*_ends(support), bool(support.is_discrete))


def _ends(constraint: Any) -> tuple[float, float]:
    from numpyro.distributions import constraints

    if constraint is constraints.boolean:
        return 0.0, 1.0
    low = getattr(constraint, "lower_bound", -np.inf)
    return float(low), float(getattr(constraint, "upper_bound", np.inf))


def _moving_support(name: str) -> InputError:
    return InputError(
        f"{name}'s support moves with its parameters, so its likelihood isn't smooth. Fix those "
        "parameters in a function, as in lambda alpha: dist.Pareto(1.0, alpha)."
    )
