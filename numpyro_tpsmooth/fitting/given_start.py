"""The user's `start`, as values of the predictors on the link scale."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families import Link
from numpyro_tpsmooth.model.layout import Layout, Source
from numpyro_tpsmooth.model.probabilities import check_start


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
            found = layout.parts.transitions.from_start(_numbers(name, given))
            values |= dict(zip(layout.transitions, found.tolist(), strict=True))
        else:
            initial, probs = layout.parts.initial, _numbers(name, given)
            check_start(name, probs, np.array(initial.guess()))
            values |= dict(zip(layout.initial, initial.from_probs(probs).tolist(), strict=True))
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


def _numbers(name: str, given: Any) -> np.ndarray:
    try:
        return np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"start[{name!r}] must be numbers, not {given!r:.60}.") from None
