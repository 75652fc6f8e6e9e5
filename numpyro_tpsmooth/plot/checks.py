"""Figures that show how well a model fits, and how its search went."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from numpyro_tpsmooth.plot import row_tables, style
from numpyro_tpsmooth.results.checking.densities import laws_of
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.runtime.types import Names, Seed

_MUTED = ("#332288", "#88CCEE", "#117733", "#DDCC77", "#CC6677", "#882255", "#44AA99", "#999933")
"""From Paul Tol's muted scheme."""


def densities(
    fit: Result,
    variables: Names | None = None,
    *,
    bins: ArrayLike | None = None,
    ax: style.Panels | None = None,
    site: str | None = None,
) -> Any:
    """The states' densities, weighted by their shares of the rows, over the histogram.

    Parameters
    ----------
    fit
        From `HMM.fit` or `efs`.
    variables
        An observed column, or a list of them. The default is a panel for each.
    bins
        The histogram's number of bars, or their edges, which also set the range.
    ax
        Axes to draw in, one for each panel.
    site
        In a NumPyro model with several hidden chains, the name of the one that is meant.
    """
    parts, axes = _by_variable(row_tables.densities(fit, variables, bins=bins, site=site), ax)
    colours = style.state_colours(fit)
    for (name, table), own in zip(parts, axes, strict=True):
        masses = table["left"] == table["right"]
        bars, model = (table[~masses & (table["source"] == x)] for x in ("data", "model"))
        edges = np.r_[bars["left"], bars["right"].iloc[-1]]
        own.stairs(bars["density"], edges, fill=True, color="#D9D9D9")
        total = model.groupby("left", sort=False).agg({"right": "first", "density": "sum"})
        x, law = (total.index + total["right"]) / 2, laws_of(fit, site)[name]
        discrete, ordered = law.discrete, law.ordered
        marks: dict[str, Any] = {"marker": "o", "markersize": 3} if discrete else {}
        handles = {}
        for state, part in model.groupby("state", sort=False):
            line = {"color": colours[state], "linestyle": "-" if ordered else "none"} | marks
            handles[style.state_name(state)] = own.plot(x, part["density"], **line)[0]
        if len(handles) > 1:
            line = {"color": "k", "linewidth": 1, "linestyle": "--" if ordered else "none"} | marks
            handles["all states"] = own.plot(x, total["density"], **line)[0]
        if not ordered:
            style.name_ticks(own, x.to_numpy(), list(bars["value"]))
        # A density may be unbounded at the end of its support.
        highest = bars["density"].max() or 1.0
        tallest = np.clip(total["density"].max(), highest, 2 * highest)
        own.set(xlim=edges[[0, -1]], ylim=(0, 1.08 * tallest))
        if discrete and ordered:
            own.locator_params(axis="x", integer=True)
        height = "probability" if discrete and (np.diff(edges) == 1).all() else "density"
        style.name_axes(own, name, height, _masses(table[masses]))
        if own is axes[0]:
            style.legend(own, handles)
    return style.result(axes)


def qq(
    fit: Result,
    variables: Names | None = None,
    *,
    seed: Seed = 0,
    ax: style.Panels | None = None,
    site: str | None = None,
) -> Any:
    """The pseudo-residuals against normal quantiles, with a pointwise 95% envelope.

    `seed` is for `Fit.residuals`. See `densities` for the rest.
    """
    parts, axes = _by_variable(row_tables.qq(fit, variables, seed=seed, site=site), ax)
    for (name, table), own in zip(parts, axes, strict=True):
        # Points that would lie on top of each other are drawn once.
        table = table[~table[["theoretical", "residual"]].round(2).duplicated()]
        x = table["theoretical"]
        own.fill_between(x, table["lower"], table["upper"], color="#D9D9D9", linewidth=0)
        own.plot(x, x, color=style.GREY, linewidth=0.8)
        own.plot(x, table["residual"], ".", color="k", markersize=3)
        style.name_axes(own, "normal quantile", "pseudo-residual", name)
    return style.result(axes)


def acf(
    fit: Result,
    variables: Names | None = None,
    *,
    lags: int = 40,
    seed: Seed = 0,
    ax: style.Panels | None = None,
    site: str | None = None,
) -> Any:
    """The pseudo-residuals' autocorrelation within tracks, with the 95% limits of white noise.

    `lags` is the longest lag, and `seed` is for `Fit.residuals`. See `densities` for the rest.
    """
    parts, axes = _by_variable(row_tables.acf(fit, variables, lags=lags, seed=seed, site=site), ax)
    for (name, table), own in zip(parts, axes, strict=True):
        own.fill_between(table["lag"], table["lower"], table["upper"], color="#D9D9D9", linewidth=0)
        own.axhline(0, color=style.GREY, linewidth=0.8)
        own.vlines(table["lag"], 0, table["correlation"], "k")
        own.locator_params(axis="x", integer=True)
        style.name_axes(own, "lag", "autocorrelation of pseudo-residuals", name)
    return style.result(axes)


def trace(fit: Result, *, ax: style.Panels | None = None) -> Any:
    """Each lambda in each round of the search, for a result of `HMM.fit` or of `efs`."""
    table = row_tables.trace(fit)
    (own,) = style.panels(1, ax, (6.4, 3.3))
    handles = {}
    for k, (name, part) in enumerate(table.groupby("name", sort=False)):
        # Lambdas aren't states, so they don't take the states' colours.
        look = {"color": _MUTED[k % len(_MUTED)], "linestyle": style.DASHES[k // len(_MUTED) % 4]}
        handles[name] = own.plot(part["round"], part["lambda"], marker=".", **look)[0]
    own.set_yscale("log")
    own.locator_params(axis="x", integer=True)
    style.name_axes(own, "round", "lambda")
    if len(handles) <= 24:
        style.legend(own, handles, loc="upper left", bbox_to_anchor=(1, 1), ncols=1, fontsize=7)
    return own


def _by_variable(table: pd.DataFrame, ax: Any) -> tuple[list[tuple[Any, pd.DataFrame]], list[Any]]:
    parts = list(table.groupby("variable", sort=False))
    return parts, style.panels(len(parts), ax)


def _masses(table: pd.DataFrame) -> str:
    shares = table.groupby(["left", "source"])["density"].sum()
    return "\n".join(
        f"exactly {x:g}: {100 * shares[x, 'data']:.3g}% of the data, "
        f"{100 * shares[x, 'model']:.3g}% fitted"
        for x in table["left"].unique()
    )
