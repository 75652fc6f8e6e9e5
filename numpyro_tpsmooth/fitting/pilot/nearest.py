"""From the values that a user gives for some parameters to a first state for each row."""

from collections.abc import Mapping

import numpy as np

from numpyro_tpsmooth.families.links import LOG
from numpyro_tpsmooth.model.series import Series

_FEW = 5


def shifts_to(
    series: Series, given: Mapping[str, float], typical: Mapping[str, float]
) -> dict[str, float]:
    """How far each observation predictor moves from its `typical` value over all rows.

    Those not given stay alike in all states, or the widest or the narrowest would draw the rows to
    it. For a positive variable that means alike in the ratio of the sd to the mean.
    """
    shifts: dict[str, float] = {}
    for emission in series.emissions:
        links = emission.law.predictors
        for sources in emission.sources:
            labels = {name: x for name, x in zip(links, sources, strict=True) if isinstance(x, str)}
            own = {name: given[x] - typical[x] for name, x in labels.items() if x in given}
            if links.get("mean") == links.get("sd") == LOG:
                own.setdefault("sd", own.get("mean", 0.0))
            shifts |= {x: own.get(name, 0.0) for name, x in labels.items()}
    return shifts


def nearest_states(log_probs: np.ndarray) -> np.ndarray:
    """Weights that give each row to the state in which it is likeliest.

    A state with very few gets a little of every row. In the others that would inflate the spread.
    """
    best = log_probs == log_probs.max(axis=0)
    weights = best / np.maximum(best.sum(axis=0), 1)
    return weights + np.where(weights.sum(axis=1, keepdims=True) < _FEW, 0.01 / len(best), 1e-9)
