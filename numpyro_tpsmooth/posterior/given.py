"""Reads a posterior that the user hands back, which xarray may have sorted or transposed."""

from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.posterior.arviz_adapter import Axis, coordinates, stored_name

FIXED_LAMBDAS = "estimated_lambdas"
"""The attribute of draws that take estimated lambdas as known."""
_TOLD: WeakValueDictionary[int, Any] = WeakValueDictionary()


def posterior_group(
    posterior: Any, axes: Mapping[str, Sequence[Axis]]
) -> tuple[dict[str, np.ndarray], Mapping[str, Any]]:
    """The sites in `axes` that it has, each with all its draws on axis 0, and its attributes.

    The group itself will do, or what `az.extract` or NumPyro's `get_samples` returns.
    """
    group = getattr(posterior, "posterior", posterior)
    variables = getattr(group, "data_vars", group)
    if not isinstance(variables, Mapping):
        raise InputError(
            "`posterior` must be what fit.sample() or fit.laplace() returned, not "
            f"{type(posterior).__name__}."
        )
    stored = {stored_name(str(name)): values for name, values in variables.items()}
    sites, renamed = {}, {}
    for name, own in axes.items():
        if hasattr(values := stored.get(stored_name(name)), "dims"):
            sites[name], unknown = _by_labels(name, values, own)
            renamed.update(unknown)
        elif values is not None:
            sites[name] = np.asarray(values)
    for dim, (labels, wanted) in renamed.items():
        warn(
            f"`posterior` labels {dim!r} with {labels!r:.200}, which the fit doesn't know. They "
            f"are taken for {wanted!r:.200}, in that order. To be sure, keep the fit's own labels."
        )
    return sites, getattr(group, "attrs", {})


def chains_and_draws(posterior: Any, count: int) -> dict[str, np.ndarray]:
    """The labels of `posterior_group`'s draws. With no posterior, there are two chains."""
    group = getattr(posterior, "posterior", posterior)
    sizes = getattr(group, "sizes", {})
    if sizes.get("chain", 0) * sizes.get("draw", 0) == count:
        return {dim: np.asarray(group[dim]) for dim in ("chain", "draw")}
    chains = 2 if posterior is None else 1
    return {"chain": np.arange(chains), "draw": np.arange(count // chains)}


def warn_of_fixed_lambdas(posterior: Any) -> None:
    """For bands from its draws. Once for each posterior, as a figure asks for many."""
    attrs = getattr(getattr(posterior, "posterior", posterior), "attrs", {})
    if FIXED_LAMBDAS in attrs and _TOLD.get(id(posterior)) is not posterior:
        _TOLD[id(posterior)] = posterior
        warn(
            "These draws hold the lambdas at their estimates, so bands from them leave out the "
            "lambdas' uncertainty and are too narrow for a smooth. To include it, draw with "
            "sample(lambdas='sample') or laplace(lambda_uncertainty=True)."
        )


def _by_labels(
    name: str, variable: Any, axes: Sequence[Axis]
) -> tuple[np.ndarray, dict[str, tuple[list[Any], list[Any]]]]:
    """A DataArray in the fit's own order, and the dimensions whose labels are all new."""
    leading = [dim for dim in ("chain", "draw", "sample") if dim in variable.dims]
    dims, renamed = [dim for dim in variable.dims if dim not in leading], {}
    if len(dims) == len(axes):
        dims = _matched(name, dims, axes)
        for dim, axis in zip(dims, axes, strict=True):
            if dim not in variable.coords or variable.sizes[dim] != len(axis.labels):
                continue
            labels, wanted = variable[dim].values.tolist(), coordinates(axis.labels).tolist()
            own = _is_named(dim, axis)
            if (order := _order(labels, wanted, own)) is not None:
                variable = variable.isel({dim: order})
            elif own and set(labels) & set(wanted):
                raise InputError(
                    f"`posterior` labels the dimension {dim!r} of {name!r} with {labels!r:.200}, "
                    f"but the fit has {wanted!r:.200}. Keep each of those once, in any order."
                )
            elif own:
                renamed[dim] = labels, wanted
    values = variable.transpose(*leading, *dims).values
    count = np.prod(values.shape[: len(leading)], dtype=int)
    return values.reshape(count, *values.shape[len(leading) :]), renamed


def _matched(name: str, dims: list[str], axes: Sequence[Axis]) -> list[str]:
    """The dimension for each axis: that of its name or of ArviZ's default one, else the next."""
    named = [
        next((x for x in dims if _is_named(x, axis) or x == f"{name}_dim_{k}"), None)
        for k, axis in enumerate(axes)
    ]
    others = (dim for dim in dims if dim not in named)
    return [next(others) if dim is None else dim for dim in named]


def _is_named(dim: str, axis: Axis) -> bool:
    return str(dim).rstrip("_") == stored_name(axis.name).rstrip("_")


def _order(labels: list[Any], wanted: list[Any], own: bool) -> list[int] | None:
    """Where each wanted label stands. On a dimension that we didn't name, 0, 1, ... are places."""
    places = list(range(len(wanted)))
    for target in (wanted, places) if own else (places, wanted):
        if labels == target:
            return places
        if set(labels) == set(target) and len(set(labels)) == len(labels):
            where = {label: k for k, label in enumerate(labels)}
            return [where[label] for label in target]
    return None
