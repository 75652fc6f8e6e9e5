"""The user's `start`, as values of the predictors on the link scale."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families import Link
from numpyro_tpsmooth.model.layout import Layout, Source


def given_values(layout: Layout, start: Mapping[str, Any]) -> dict[str, float]:
    if not isinstance(start, Mapping):
        raise InputError(
            f"`start` must be a dict such as {{'step.mean': [0.3, 1.1]}} or an earlier fit, not "
            f"{start!r:.60}."
        )
    parameters = {
        f"{law.name}.{parameter}": (link, [row[k] for row in sources])
        for law, sources in layout.variables
        for k, (parameter, link) in enumerate(law.predictors.items())
    }
    known = [*parameters, "transitions", *["initial"] * bool(layout.initial)]
    values: dict[str, float] = {}
    for name, given in start.items():
        if name not in known:
            raise InputError(f"`start` names {name!r}, which isn't among {known}.")
        if name in parameters:
            values |= _parameter(name, given, *parameters[name])
        elif name == "transitions":
            values |= _transitions(layout, given)
        else:
            law = _probabilities(name, given, (len(layout.model.states),), slice(None))
            values |= dict(zip(layout.initial, np.log(law[1:] / law[0]).tolist(), strict=True))
    return values


def _parameter(name: str, given: Any, link: Link, sources: list[Source]) -> dict[str, float]:
    listed = isinstance(given, list | tuple) or np.ndim(given) == 1
    entries = list(given) if listed else [given] * len(sources)
    if len(entries) != len(sources):
        raise InputError(
            f"start[{name!r}] has {len(entries)} values, but there are {len(sources)} states. "
            "Give one for each state, or a single one for all."
        )
    values = {}
    for source, entry in zip(sources, entries, strict=True):
        if isinstance(source, str) and entry is not None:
            number = _numbers(name, entry)
            if number.ndim or not link.bounds[0] < number < link.bounds[1]:
                low, high = link.bounds
                raise InputError(
                    f"start[{name!r}] gives {source} the value {entry!r}, but it must be one "
                    f"number strictly between {low:g} and {high:g}."
                )
            values[source] = float(link.to_link(number))
    return values


def _transitions(layout: Layout, given: Any) -> dict[str, float]:
    count = len(layout.model.states)
    origin, target = np.array(layout.pairs, int).reshape(-1, 2).T
    if layout.model.time is None:
        used = np.r_[origin, :count], np.r_[target, :count]
        matrix = _probabilities("transitions", given, (count, count), used)
        odds = matrix[origin, target] / matrix[origin, origin]
    else:
        matrix = _numbers("transitions", given)
        if matrix.shape != (count, count) or not (matrix[origin, target] > 0).all():
            raise InputError(
                f"With `time`, start['transitions'] must be a {count} by {count} matrix with "
                "positive rates off the diagonal."
            )
        odds = matrix[origin, target]
    return dict(zip(layout.transitions, np.log(odds).tolist(), strict=True))


def _probabilities(name: str, given: Any, shape: tuple[int, ...], used: Any) -> np.ndarray:
    law = _numbers(name, given)
    if (
        law.shape != shape
        or not np.allclose(law.sum(axis=-1), 1, atol=1e-3)
        or law[used].min() <= 0
    ):
        raise InputError(
            f"start[{name!r}] must be probabilities of shape {shape} that sum to one in each row. "
            "None may be zero, unless its transition is forbidden."
        )
    return law


def _numbers(name: str, given: Any) -> np.ndarray:
    try:
        return np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"start[{name!r}] must be numbers, not {given!r:.60}.") from None
