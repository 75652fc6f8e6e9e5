"""The one place that knows ArviZ, whose versions 0.23 and 1.x differ. It is imported late."""

from typing import Any

import numpy as np

from numpyro_tpsmooth.errors import InputError

INTERVALS = ("equal-tailed", "hdi")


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
        ends = _arviz().hdi(rows, prob=level, axis=-1).T
    else:
        ends = _arviz().hdi(rows.T[None], hdi_prob=level).T
    lower, upper = ends.reshape(2, *np.shape(draws)[1:])
    return lower, upper


def _arviz() -> Any:
    import arviz

    return arviz


def _modern() -> bool:
    return not _arviz().__version__.startswith("0.")
