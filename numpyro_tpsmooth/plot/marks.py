"""A prediction as a curve, as points or as a surface."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_tpsmooth.plot import style
from numpyro_tpsmooth.plot.effect_tables import View
from numpyro_tpsmooth.results.result import Result


class Look(NamedTuple):
    label: str
    colour: str
    dashes: Any = "-"


def predictor_colour(fit: Result, predictor: str) -> str:
    """That of its own state, or of the state that its transition leads to."""
    colours: Mapping[Any, str] = style.state_colours(fit)
    own = [s for s in colours if predictor.endswith((f"[{s}]", f"->{s}"))]
    return colours[max(own, key=lambda state: len(str(state)))] if own else style.GREY


def held_values(view: View, table: pd.DataFrame) -> str:
    return style.describe({name: table[name].iloc[0] for name in view.held})


def curve(ax: Any, view: View, table: pd.DataFrame, look: Look) -> Any:
    x = table[view.x]
    if "lower" in table:
        _band(ax, table, partial(ax.fill_between, x, color=look.colour, alpha=0.2, lw=0))
    (line,) = ax.plot(x, table["estimate"], color=look.colour, linestyle=look.dashes)
    ax.margins(x=0)
    style.concise_dates(ax.xaxis, x)
    return line


def points(ax: Any, table: pd.DataFrame, look: Look, positions: np.ndarray) -> Any:
    if "lower" in table:
        _band(ax, table, partial(ax.vlines, positions, colors=look.colour, linestyles=look.dashes))
    return ax.plot(positions, table["estimate"], "o", color=look.colour, markersize=4)[0]


def _band(ax: Any, table: pd.DataFrame, draw: Callable[..., Any]) -> None:
    """An infinite end runs off the panel, and leaves its scale alone."""
    values = table[["lower", "upper", "estimate"]].to_numpy(float).T
    if not np.isinf(values).any():
        draw(*values[:2])
        return
    finite, before = values[np.isfinite(values)], ax.dataLim.frozen()
    far = 1e3 * (np.abs(finite).max() + 1)
    draw(*np.clip(values[:2], -far, far))
    ax.dataLim.set(before)
    ax.update_datalim([(0, finite.min()), (0, finite.max())], updatex=False)


def surface(
    ax: Any, view: View, table: pd.DataFrame, label: str, title: str, colours: str, limits: Any
) -> None:
    shown = table.assign(estimate=table["estimate"].where(table["near_data"]))
    heights = shown.pivot(index=view.y, columns=view.x, values="estimate")
    low, high = limits
    mesh = ax.pcolormesh(
        heights.columns, heights.index, heights, cmap=colours, vmin=low, vmax=high, rasterized=True
    )
    if np.nanmax(heights) - np.nanmin(heights) > 1e-3 * (high - low) > 1e-12:
        ax.contour(heights.columns, heights.index, heights, colors="k", linewidths=0.4, alpha=0.5)
    ax.figure.colorbar(mesh, ax=ax).set_label(label, **style.PLAIN)
    style.concise_dates(ax.xaxis, table[view.x])
    style.concise_dates(ax.yaxis, table[view.y])
    style.name_axes(ax, view.x, view.y, title)
