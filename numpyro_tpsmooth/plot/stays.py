"""The fitted distribution of a stay's length."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.plot import style
from numpyro_tpsmooth.plot.effect_tables import pick
from numpyro_tpsmooth.results.fit import Fit
from numpyro_tpsmooth.results.inputs import check_fit
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.runtime.types import State

_MEANS = 4
"""How far a panel reaches by default, in multiples of the state's mean."""
_POINTS, _MOST_GROUPS = 40, 24


def dwell_times(
    fit: Result,
    durations: ArrayLike | None = None,
    *,
    states: State | Sequence[State] | None = None,
    ax: style.Panels | None = None,
    **options: Any,
) -> Any:
    """The probability of each length of a stay, with its band, in a panel for each state.

    A dashed line is the geometric distribution with the same mean, as a Markov chain with constant
    transitions would have it.

    Parameters
    ----------
    fit
        From `HMM.fit`.
    durations
        The lengths to draw. By default they reach to four times each state's mean.
    states
        One or several. The default is all that can be left.
    ax
        Axes to draw in, one for each panel.
    **options
        For `Fit.dwell_times`. With `by`, each group has a curve.
    """
    table = dwell_table(fit, durations, states=states, **options)
    keys = list(table.columns[: table.columns.tolist().index("state")])
    if keys and (count := len(table[keys].drop_duplicates())) > _MOST_GROUPS:
        raise InputError(f"That would be {count} curves in a panel. Choose `by` with fewer values.")
    parts, colours = list(table.groupby("state", sort=False)), style.state_colours(fit)
    axes, time = style.panels(len(parts), ax), _checked(fit).model.time
    for (state, part), own in zip(parts, axes, strict=True):
        handles = _groups(own, part, keys) if keys else _alone(own, part, colours[state])
        own.set_ylim(bottom=0)
        own.locator_params(axis="x", integer=time is None)
        names = ("length of a stay, in rows", "probability")
        names = names if time is None else (f"length of a stay ({time})", "density")
        style.name_axes(own, *names, style.state_name(state))
        if own is axes[0] and len(handles) > 1:
            style.legend(own, handles)
    return style.result(axes)


def dwell_table(
    fit: Result,
    durations: ArrayLike | None = None,
    *,
    states: State | Sequence[State] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """`Fit.dwell_times` at the figure's durations, and without `time` the column `geometric`."""
    own = _checked(fit)
    means = own.dwell_times(level=None, **{k: x for k, x in options.items() if k != "level"})
    longest = means.groupby("state", sort=False)["estimate"].max()
    chosen = [x for x in pick(states, own.model.states, "states") if np.isfinite(longest[x])]
    if not chosen:
        raise InputError("None of these states is ever left, so a stay has no length to draw.")
    in_rows, given = own.model.time is None, np.asarray(durations).ravel()
    wanted = {
        state: _durations(_MEANS * longest[state], in_rows) if durations is None else given
        for state in chosen
    }
    every = np.unique(np.concatenate(list(wanted.values())))
    table = own.dwell_times(durations=every, **options)
    if in_rows:
        leaving = np.repeat(1 / means["estimate"].to_numpy(), len(every))
        table["geometric"] = leaving * (1 - leaving) ** (table["duration"] - 1)
    kept = [(table["state"] == k) & table["duration"].isin(x) for k, x in wanted.items()]
    return table[np.any(kept, axis=0)].reset_index(drop=True)


def _checked(fit: Result) -> Fit:
    if not isinstance(own := check_fit(fit), Fit):
        raise InputError("Dwell times need a fit from tps.HMM. Count the stays in state_paths().")
    return own


def _durations(reach: float, in_rows: bool) -> np.ndarray:
    """Closer together where stays are short, if they can't all be drawn."""
    if not in_rows:
        return np.linspace(0, reach, _POINTS)
    reach = max(math.ceil(min(reach, 1e9)), 8)
    if reach <= _POINTS:
        return np.arange(1, reach + 1)
    return np.union1d(np.arange(1, 11), np.round(np.linspace(1, reach**0.5, _POINTS) ** 2))


def _alone(ax: Any, table: pd.DataFrame, colour: str) -> dict[str, Any]:
    handles = {"fitted": _curve(ax, table, colour)}
    if "geometric" in table:
        line = {"color": style.GREY, "linestyle": "--", "linewidth": 1}
        handles["geometric, same mean"] = ax.plot(table["duration"], table["geometric"], **line)[0]
    return handles


def _groups(ax: Any, table: pd.DataFrame, keys: list[str]) -> dict[str, Any]:
    """Groups aren't states, so they don't take the states' colours. Many bands would blur."""
    from matplotlib import colormaps

    groups = list(table.groupby(keys, sort=False, dropna=False, observed=True))
    shades = colormaps["viridis"](np.linspace(0, 0.85, len(groups)))
    hidden = ["lower", "upper"] if len(groups) > 4 else []
    return {
        style.describe(dict(zip(keys, values, strict=True))): _curve(
            ax, part.drop(columns=hidden, errors="ignore"), shade
        )
        for (values, part), shade in zip(groups, shades, strict=True)
    }


def _curve(ax: Any, table: pd.DataFrame, colour: Any) -> Any:
    x, marker = table["duration"], "o" if "geometric" in table else None
    if "lower" in table:
        ax.fill_between(x, table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0)
    return ax.plot(x, table["estimate"], color=colour, marker=marker, markersize=3)[0]
