"""Contrasts and slopes, marked where their bands leave the line of no effect."""

from typing import Any

import numpy as np
import pandas as pd

from numpyro_tpsmooth.plot import marks, style
from numpyro_tpsmooth.plot.contrast_tables import Comparison, Keys, contrast_view, slope_view
from numpyro_tpsmooth.plot.effect_tables import Held, View
from numpyro_tpsmooth.plot.marks import Look
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.runtime.types import Table


def contrast(
    fit: Result,
    what: str,
    data: Table | None,
    reference: Table,
    scale: Any = "difference",
    *,
    x: str | None = None,
    y: str | None = None,
    keys: Keys = None,
    ax: style.Panels | None = None,
    **options: Any,
) -> Any:
    """`fit.contrast`, marked where its band leaves zero, or for a ratio one.

    There a curve is thick and has a bar beneath it, and a point is filled. A surface is hatched
    everywhere else.

    Parameters
    ----------
    fit
        From `HMM.fit` or `efs`.
    what, data, reference, scale
        As for `Fit.contrast`.
    x, y
        Columns of the result. `x` defaults to the covariate with the most values, and a numeric
        `y` gives surfaces. Any other that varies gives a panel for each of its values.
    keys
        The curves to draw, as in `{"state": "active"}`. The default is all that the covariates
        move, less the probabilities of staying in a state.
    ax
        Axes to draw in, one for each panel.
    **options
        For `Fit.contrast`, such as `simultaneous`, `average_by`, `posterior` or `exclude`.
    """
    return _figure(fit, contrast_view(fit, what, data, reference, scale, (x, y, keys), options), ax)


def slopes(
    fit: Result,
    what: str,
    data: Table | None = None,
    wrt: str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    keys: Keys = None,
    at: Held = None,
    ax: style.Panels | None = None,
    **options: Any,
) -> Any:
    """`fit.slopes`, marked where its band leaves zero. See `contrast` for the rest.

    Without `data` or `average_by`, it is drawn on a grid over `x`, by default `wrt`, with `at` and
    the other covariates as in `transitions`.
    """
    return _figure(fit, slope_view(fit, what, data, wrt, at, (x, y, keys), options), ax)


def _figure(fit: Result, comparison: Comparison, ax: Any) -> Any:
    """A panel for each curve and set of held values. Single numbers share one."""
    view, keys, null, label, against = comparison
    by = [] if view.x is None else [*keys, *view.held]
    groups = view.table.groupby(by, sort=False, observed=True) if by else [((), view.table)]
    parts = [table for _, table in groups]
    axes = style.panels(len(parts), ax)
    for table, own in zip(parts, axes, strict=True):
        looks = [_look(fit, row) for row in table[keys].astype(object).to_dict("records") or [{}]]
        name = "" if view.x is None else looks[0].label
        held = " ".join(filter(None, [marks.held_values(view, table), against]))
        title = "\n".join(filter(None, [name, held]))
        if view.y is not None:
            _surface(own, comparison, table, title)
            continue
        own.axhline(null, color=style.GREY, linewidth=0.8)
        if view.discrete:
            _points(own, view, table, looks)
        else:
            _curve(own, view, table, looks[0])
        if null and (table.get("lower", table["estimate"]).dropna() > 0).all():
            _logarithmic(own)
        style.name_axes(own, view.x or "", label, title)
    return style.result(axes)


def _look(fit: Result, keys: dict[str, Any]) -> Look:
    colours = style.state_colours(fit)
    if "to_state" in keys:
        return Look(f"{keys['from_state']} → {keys['to_state']}", colours[keys["to_state"]])
    if "term" in keys:
        name = keys["predictor"]
        return Look(f"{name}: {keys['term']}", marks.predictor_colour(fit, name))
    names = [".".join(keys[x] for x in ("variable", "parameter") if x in keys)]
    names += [style.state_name(keys["state"])] if "state" in keys else []
    names += [style.describe({x: keys[x] for x in keys if x.startswith("axis_")})]
    return Look(", ".join(filter(None, names)), colours.get(keys.get("state"), style.GREY))


def _curve(ax: Any, view: View, table: pd.DataFrame, look: Look) -> None:
    marks.curve(ax, view, table, look).set(linewidth=1)
    if "excludes_null" in table:
        x, marked = table[view.x], table["excludes_null"]
        # The edge shows a stretch that is one row long.
        bar = {"color": look.colour, "linewidth": 1.5, "transform": ax.get_xaxis_transform()}
        ax.fill_between(x, 0, 0.025, where=marked, **bar)
        ax.plot(x, table["estimate"].where(marked), color=look.colour, linewidth=3)


def _points(ax: Any, view: View, table: pd.DataFrame, looks: list[Look]) -> None:
    for k in range(len(table)):
        point = marks.points(ax, table[k : k + 1], looks[k % len(looks)], np.array([k]))
        filled = "excludes_null" not in table or table["excludes_null"].iloc[k]
        point.set(markersize=6, **({} if filled else {"markerfacecolor": "white"}))
    names = [look.label.replace(" → ", " →\n").replace(", ", ",\n") for look in looks]
    ticks = names if view.x is None else list(table[view.x])
    style.name_ticks(ax, np.arange(len(ticks)), ticks)
    ax.set_xlim(-0.5, len(table) - 0.5)


def _surface(ax: Any, comparison: Comparison, table: pd.DataFrame, title: str) -> None:
    view, _, null, label, _ = comparison
    if null:
        table, label = table.assign(estimate=np.log(table["estimate"])), f"log {label}"
    reach = table["estimate"][table["near_data"]].abs().max() or 1
    marks.surface(ax, view, table, label, title, "RdBu_r", (-reach, reach))
    if "excludes_null" in table:
        unsure = table.assign(unsure=1.0 * (table["near_data"] & ~table["excludes_null"]))
        cells = unsure.pivot(index=view.y, columns=view.x, values="unsure")
        hatch = {"levels": [0.5, 1.5], "colors": "none", "hatches": ["///"]}
        ax.contourf(cells.columns, cells.index, cells, **hatch).set(edgecolor="#999999", lw=0)


def _logarithmic(ax: Any) -> None:
    """So that a half and a double lie as far from one."""
    from matplotlib import ticker

    ax.set_yscale("log")
    low, high = ax.get_ylim()
    steps = (1, 2, 5) if high < 1e3 * low else (1,)
    ax.yaxis.set_major_locator(
        ticker.LogLocator(subs=steps) if high > 5 * low else ticker.AutoLocator()
    )
    ax.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    ax.yaxis.set_minor_locator(ticker.NullLocator())
