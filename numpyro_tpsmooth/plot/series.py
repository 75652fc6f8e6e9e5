"""The data in the colours of their decoded states."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.plot import row_tables, style
from numpyro_tpsmooth.results.checking.densities import laws_of
from numpyro_tpsmooth.results.inputs import series_of
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.runtime.types import Names

_MANY = 5000
"""More marks than this go into a vector file as an image."""


def decoded(
    fit: Result,
    variables: Names | None = None,
    *,
    x: str | None = None,
    tracks: Hashable | Sequence[Hashable] = None,
    ax: style.Panels | None = None,
    site: str | None = None,
) -> Any:
    """The observations in order, coloured by `Fit.decode`.

    Parameters
    ----------
    fit
        From `HMM.fit` or `efs`.
    variables
        An observed column, or a list of them. The default is a panel for each.
    x
        A column of times or numbers. By default it is the model's `time`, or for one track an
        index of dates, or else the tracks stand end to end.
    tracks
        A track's label, or a list of them. The default is all.
    ax
        Axes to draw in, one for each panel.
    site
        In a NumPyro model with several hidden chains, the name of the one that is meant.
    """
    table = row_tables.decoded(fit, variables, x=x, tracks=tracks, site=site)
    if table["x"].dtype.kind not in "iufM":
        raise InputError(f"`x` must be a column of numbers or times, but {x!r} holds labels.")
    parts = list(table.groupby("variable", sort=False))
    axes, colours = style.panels(len(parts), ax, (8, 2.4), columns=1), style.state_colours(fit)
    label = (
        x or series_of(fit, site=site).time or ("date" if table["x"].dtype.kind == "M" else None)
    )
    for (name, part), own in zip(parts, axes, strict=True):
        part = part.dropna(subset="value")
        values = part["value"]
        if not laws_of(fit, site)[name].ordered:
            codes, levels = pd.factorize(values.astype(str), sort=True)
            own.set_yticks(range(len(levels)), list(levels), **style.PLAIN)
            values = pd.Series(codes)
        size, many = float(np.clip(6000 / len(part), 1, 12)), len(part) > _MANY
        shades = _shades(part["state"], colours)
        own.scatter(part["x"], values.astype(float), size, shades, linewidths=0, rasterized=many)
        starts = part.drop_duplicates("track")["x"].iloc[1:]
        for start in starts if label is None and len(starts) <= 100 else ():
            own.axvline(start - 0.5, color=style.GREY, linewidth=0.4)
        own.margins(x=0.01)
        style.concise_dates(own.xaxis, part["x"])
        style.name_axes(own, label or "row", name)
    _state_legend(axes[0], colours)
    return style.result(axes)


def track(
    fit: Result,
    x: str | None = None,
    y: str | None = None,
    *,
    tracks: Hashable | Sequence[Hashable] = None,
    ax: style.Panels | None = None,
    site: str | None = None,
) -> Any:
    """The path, with the step that leaves each position in the colour of that row's state.

    `x` and `y` are the fitted table's columns of positions, which are found if they have the usual
    names. See `decoded` for the rest.
    """
    from matplotlib.collections import LineCollection

    names, table = (
        row_tables.coordinates(fit, x, y, site),
        row_tables.track(fit, x, y, tracks=tracks, site=site),
    )
    (own,), colours = style.panels(1, ax, (5.2, 4.2)), style.state_colours(fit)
    points, number = table[["x", "y"]].to_numpy(copy=True), pd.factorize(table["track"])[0]
    aspect, known = 1.0, ~np.isnan(points).any(axis=1)
    if tuple(name.lower() for name in names) in row_tables.DEGREES and known.any():
        points[known, 0] = np.unwrap(points[known, 0], period=360)
        aspect = 1 / max(np.cos(np.radians(points[known, 1].mean())), 0.05)
    joined = (number[1:] == number[:-1]) & known[1:] & known[:-1]
    steps = np.stack([points[:-1], points[1:]], axis=1)[joined]
    shades, many = _shades(table["state"], colours), len(table) > _MANY
    lines = LineCollection(list(steps), colors=shades[:-1][joined], linewidths=0.6, rasterized=many)
    own.add_collection(lines)
    # A resting state's steps are too short to see as lines.
    own.scatter(*points.T, 1 if many else 5, shades, linewidths=0, zorder=3, rasterized=many)
    own.set_aspect(aspect, "datalim")
    style.name_axes(own, *names)
    _state_legend(own, colours)
    return own


def _shades(states: pd.Series, colours: Mapping[Any, str]) -> np.ndarray:
    from matplotlib.colors import to_rgba_array

    return to_rgba_array(list(colours.values()))[pd.Index(list(colours)).get_indexer(states)]


def _state_legend(ax: Any, colours: Mapping[Any, str]) -> None:
    from matplotlib.lines import Line2D

    handles = {
        style.state_name(state): Line2D([], [], color=colour, marker="o", linestyle="none")
        for state, colour in colours.items()
    }
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    style.legend(ax, handles, ncols=min(len(handles), 6), frameon=False, **place)
