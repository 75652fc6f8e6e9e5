"""The one place that knows ArviZ, whose versions 0.23 and 1.x differ. It is imported late."""

import importlib
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Generic, NamedTuple

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.runtime.arrays import Kind_co
from numpyro_tpsmooth.runtime.threads import IMPORTING

INTERVALS = ("equal-tailed", "hdi")


class Axis(NamedTuple):
    """A named dimension and its coordinates."""

    name: str
    labels: Sequence[Any] | np.ndarray


class Variable(NamedTuple, Generic[Kind_co]):
    values: Kind_co
    axes: tuple[Axis, ...] = ()
    """Of the last axes. Any two before them are the chain and the draw."""


Group = Mapping[str, Variable]


def to_arviz(groups: Mapping[str, Group], attrs: Mapping[str, Any]) -> Any:
    """An `InferenceData` under ArviZ 0.23, and a `DataTree` under 1.x."""
    with IMPORTING:
        import xarray

    datasets = {name: _dataset(group, attrs) for name, group in groups.items() if group}
    if "log_likelihood" in datasets and "posterior_predictive" in datasets:
        datasets |= _kept_apart(datasets["log_likelihood"], datasets["posterior_predictive"])
    return xarray.DataTree.from_dict(datasets) if _modern() else load().InferenceData(**datasets)


def stored_name(name: str) -> str:
    """A variable's name in ArviZ, where a slash would mean a group and some names are taken."""
    return name.replace("/", "|") + "_" * (name in ("chain", "draw", "sample", "row"))


def summarisable(array: Any) -> Any:
    """ArviZ 1 can't summarise over a dimension "variable", so that stays only a coordinate."""
    if "variable" not in array.dims or not _modern():
        return array
    labels = "variable_", array["variable"].to_numpy()
    return array.rename(variable="variable_").assign_coords(variable=labels)


def pareto_k(log_ratios: np.ndarray) -> float:
    """The shape of importance ratios' right tail. A ratio that is undefined counts as zero."""
    finite = log_ratios[np.isfinite(log_ratios)]
    if len(finite) < len(log_ratios) / 2:
        return np.inf
    if np.ptp(finite) < 1e-3:  # Equal ratios have no tail, and a fit would be to rounding error.
        return 0.0
    centred = finite - finite.max()
    if np.sort(centred)[-len(centred) // 5] < -700:  # One ratio is all, and the tail underflows.
        return np.inf
    with np.errstate(all="ignore"):
        if not _modern():
            return float(load().psislw(centred)[1])
        from arviz_stats.base import array_stats

        return float(array_stats.psislw(-centred)[1])


def mixing(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised R-hat and the bulk effective size, for (chains, draws, quantities)."""
    with IMPORTING:
        import xarray

    # One chain can still be compared with itself, half against half.
    half = draws.shape[1] // 2
    split = draws if len(draws) > 1 else draws[0, : 2 * half].reshape(2, half, -1)
    whole, parts = (xarray.Dataset({"x": (("chain", "draw", "k"), x)}) for x in (draws, split))
    with np.errstate(all="ignore"):
        return load().rhat(parts)["x"].values, load().ess(whole, method="bulk")["x"].values


def interval(
    draws: np.ndarray, level: float, kind: str = "equal-tailed"
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper ends of an interval for each entry, from the draws on axis 0."""
    if kind not in INTERVALS:
        raise InputError(f"There is no kind of interval {kind!r}. Choose from {list(INTERVALS)}.")
    # One entry's draws are made adjacent, which sorts them several times as fast.
    rows = np.ascontiguousarray(np.reshape(draws, (len(draws), -1)).T, float)
    if kind == "equal-tailed" or not rows.size:
        ends = np.quantile(np.sort(rows), [(1 - level) / 2, (1 + level) / 2], axis=1)
    elif _modern():
        ends = load().hdi(rows, prob=level, axis=-1).T
    else:
        ends = load().hdi(rows.T[None], hdi_prob=level).T
    lower, upper = ends.reshape(2, *np.shape(draws)[1:])
    return lower, upper


def load() -> Any:
    """The module. Its daily notice of changes to come is for those who import it themselves."""
    if "arviz" not in sys.modules:
        with IMPORTING, warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
            importlib.import_module("arviz")
    return importlib.import_module("arviz")


def _dataset(group: Group, attrs: Mapping[str, Any]) -> Any:
    with IMPORTING:
        import xarray

    names = [stored_name(name) for name in group]
    variables, coords = {}, {}
    for name, (values, axes) in zip(names, group.values(), strict=True):
        drawn = zip(("chain", "draw"), values.shape[: values.ndim - len(axes)], strict=False)
        own = {dim: np.arange(size) for dim, size in drawn}
        for axis in axes:
            dim = axis.name.replace("/", "|")
            while dim in names or dim in own:
                dim += "_"
            own[dim] = coordinates(axis.labels)
        variables[name] = (list(own), values)
        coords.update(own)
    return xarray.Dataset(variables, coords, dict(attrs))


def _kept_apart(terms: Any, replicates: Any) -> dict[str, Any]:
    """Makes the leave-one-out checks raise for replicates that have no terms of their name.

    Most do so anyway. But 0.23's `loo_pit` and 1.x's `loo_expectations` weight them by whatever
    terms there are, unless a coordinate has taken the name that they look for.
    """
    unpaired = [name for name in replicates.data_vars if name not in terms]
    note = "leave-one-out checks need posterior_predictive='loo'"
    if not _modern():
        return {"log_likelihood": terms.assign_coords({name: [note] for name in unpaired})}
    names = [name for name in terms.data_vars if unpaired and name not in replicates]
    return {"posterior_predictive": replicates.assign_coords(dict.fromkeys(names, note))}


def coordinates(labels: Sequence[Any] | np.ndarray) -> np.ndarray:
    """Numbers or text, which is all that netCDF holds."""
    values = np.asarray(labels)
    return (
        values if values.ndim == 1 and values.dtype.kind in "iuf" else np.array([*map(str, labels)])
    )


def _modern() -> bool:
    return not load().__version__.startswith("0.")
