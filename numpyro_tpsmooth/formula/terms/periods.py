"""Whether a cyclic period that the user gave suits the covariate's values."""

import numpy as np

from numpyro_tpsmooth.errors import warn

_USUAL_PERIODS = np.array([1, 2 * np.pi, 7, 12, 24, 52, 60, 168, 360, 365, 366, 1440, 86_400])
_SLIVER = 0.2
"""Less than this share of the period. One season of a year is more."""


def check_cycle(
    name: str, distinct: np.ndarray, series: np.ndarray, period: tuple[float, float]
) -> None:
    """Warn of a period that joins two different values, or that the data hardly enter.

    `distinct` are the covariate's sorted values, and `series` has them in the table's order.
    """
    low, high = period
    length, step = high - low, float(np.median(np.diff(distinct)))
    given = f"The cyclic period of {name}, ({low:g}, {high:g}),"
    if _joins_neighbours(distinct, series, length, step):
        warn(
            f"{given} makes {distinct[0]:g} and {distinct[-1]:g} the same point, though they seem "
            "to be one step apart. If so, let the period end where the next cycle starts: "
            f'knots={{"{name}": ({low:g}, {high + step:g})}}.'
        )
    places = np.sort((distinct - low) % length)
    covered = 1 - np.diff(places, append=places[0] + length).max() / length
    if covered < _SLIVER:
        warn(
            f"{given} is far longer than the data, which run from {distinct[0]:g} to "
            f"{distinct[-1]:g} and cover {covered:.1%} of it. Give the period in the covariate's "
            'own units, or if the data are only a part of a cycle, use a basis such as bs="cr".'
        )


def _joins_neighbours(distinct: np.ndarray, series: np.ndarray, length: float, step: float) -> bool:
    """Both ends may rightly occur, as 0 and 360 degrees do, so that alone is no fault."""
    if not np.isclose(np.ptp(distinct), length, rtol=1e-6):
        return False
    last = series[:-1] == distinct[-1]
    following = series[1:][last & (series[1:] != distinct[-1])]
    if len(following) > 1 and (following == distinct[0]).mean() > 0.5:
        return True
    steps = np.diff(distinct) / step
    on_grid = np.allclose(steps, np.rint(steps), atol=0.01)
    usual, one_short = (
        np.isclose(_USUAL_PERIODS, x, rtol=1e-6).any() for x in (length, length + step)
    )
    return bool(
        on_grid and not usual and (one_short or (step == 1 and len(series) > len(steps) + 1))
    )
