"""Probabilities, parameters and terms against covariates."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from numpyro_tpsmooth.plot import marks, style
from numpyro_tpsmooth.plot.effect_tables import (
    Held,
    Pairs,
    View,
    observation_view,
    state_view,
    term_views,
    transition_view,
)
from numpyro_tpsmooth.plot.marks import Look
from numpyro_tpsmooth.results.inputs import series_of, states_of
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.runtime.types import Names, State


def transitions(
    fit: Result,
    x: str | None = None,
    y: str | None = None,
    *,
    pairs: Pairs | None = None,
    at: Held = None,
    ax: style.Panels | None = None,
    **options: Any,
) -> Any:
    """Transition probabilities against one covariate with bands, or against two as surfaces.

    A curve has the colour of the state that it leads to, and the dashes of the one that it leaves.

    Parameters
    ----------
    fit
        From `HMM.fit` or `efs`.
    x, y
        Covariates. `x` defaults to the first. A numeric `y` gives surfaces, which are blank far
        from the data, and a factor gives a panel for each level.
    pairs
        `(from, to)`, or a list of them. The default is every allowed change of state, less those
        from a state whose transitions are the same all over the grid.
    at
        Values of other covariates; a list gives a panel for each. The rest are held at their
        median or commonest level, and random effects are left out unless their group is named.
    ax
        Axes to draw in, one for each panel.
    **options
        For `Fit.predict`, such as `level`, `posterior`, `simultaneous` or `exclude`.
    """
    view = transition_view(fit, x, y, pairs, at, options)
    colours, states = style.state_colours(fit), states_of(fit)

    def look(origin: Any, target: Any) -> Look:
        dashes = style.DASHES[states.index(origin) % len(style.DASHES)]
        return Look(f"{origin} → {target}", colours[target], dashes)

    gap = "" if series_of(fit).time is None else f" over a gap of {options.get('gap') or 1:g}"
    views = [(view, f"transition probability{gap}")]
    return _figure(views, ["from_state", "to_state"], look, ax, (0, None))


def stationary(
    fit: Result,
    x: str | None = None,
    y: str | None = None,
    *,
    states: State | Sequence[State] | None = None,
    at: Held = None,
    ax: style.Panels | None = None,
    **options: Any,
) -> Any:
    """The stationary probabilities of `states`, by default all. See `transitions` for the rest."""
    view = state_view(fit, "stationary", x, y, states, at, options)
    return _figure([(view, "stationary probability")], ["state"], _by_state(fit), ax, (0, 1))


def periodic(
    fit: Result,
    x: str | None = None,
    y: str | None = None,
    *,
    states: State | Sequence[State] | None = None,
    at: Held = None,
    ax: style.Panels | None = None,
    **options: Any,
) -> Any:
    """The periodically stationary probabilities of `states`. See `transitions` for the rest.

    The covariate that goes round is `x`, by default the first cyclic one, unless `cycle` is given.
    """
    view = state_view(fit, "periodic", x, y, states, at, options)
    return _figure([(view, "state probability")], ["state"], _by_state(fit), ax, (0, 1))


def observations(
    fit: Result,
    x: str | None = None,
    y: str | None = None,
    *,
    parameters: Names | None = None,
    states: State | Sequence[State] | None = None,
    at: Held = None,
    ax: style.Panels | None = None,
    **options: Any,
) -> Any:
    """Observation parameters in each of `states`. See `transitions` for the rest.

    `parameters` are names such as "step.mean", by default all that change over the grid.
    """
    view = observation_view(fit, x, y, parameters, states, at, options)
    parts = view.table.groupby(["variable", "parameter"], sort=False)
    views = [(view._replace(table=table), ".".join(names)) for names, table in parts]
    return _figure(views, ["state"], _by_state(fit), ax, (None, None))


def terms(
    fit: Result,
    terms: Names | None = None,
    *,
    predictors: Names | None = None,
    ax: style.Panels | None = None,
    **options: Any,
) -> Any:
    """Each term's own effect on the link scale, in a panel for each predictor and term.

    Parameters
    ----------
    fit
        From `HMM.fit` or `efs`.
    terms, predictors
        Labels as in the summary, such as "s(tod)" and "0->1". The default is all.
    ax
        Axes to draw in, one for each panel.
    **options
        For `Fit.predict`, such as `level`, `posterior` or `simultaneous`.
    """
    views = term_views(fit, terms, predictors, options)
    axes = style.panels(len(views), ax)
    # A term that has all but vanished should look it, beside its predictor's other terms.
    least: dict[str, float] = {}
    for table in (view.table for view in views):
        predictor = table["predictor"].iloc[0]
        least[predictor] = max(least.get(predictor, 1e-12), np.ptp(table["estimate"]) / 10)
    for view, own in zip(views, axes, strict=True):
        table = view.table
        predictor, term = table["predictor"].iloc[0], table["term"].iloc[0]
        look = Look(predictor, marks.predictor_colour(fit, predictor))
        title = "\n".join(filter(None, [predictor, marks.held_values(view, table)]))
        if view.y is not None:
            reach = max(table["estimate"][table["near_data"]].abs().max(), least[predictor])
            marks.surface(own, view, table, f"effect of {term}", title, "RdBu_r", (-reach, reach))
            continue
        own.axhline(0, color=style.GREY, linewidth=0.5)
        if view.discrete:
            levels = table[list(view.groups)].astype(str).agg(":".join, axis=1)
            marks.points(own, table, look, np.arange(len(table)))
            style.name_ticks(own, np.arange(len(table)), list(levels))
            own.set_xlim(-0.5, len(table) - 0.5)
        elif view.groups:
            for _, part in table.groupby(list(view.groups), sort=False, observed=True):
                marks.curve(own, view, part, look).set(linewidth=0.8, alpha=0.6)
        else:
            marks.curve(own, view, table, look)
        low, high = own.get_ylim()
        own.set_ylim(min(low, -least[predictor]), max(high, least[predictor]))
        label = ":".join(view.groups) if view.discrete else view.x
        style.name_axes(own, label, f"effect of {term}", title)
    return style.result(axes)


def _by_state(fit: Result) -> Callable[[Any], Look]:
    colours = style.state_colours(fit)
    return lambda state: Look(style.state_name(state), colours[state])


def _figure(
    views: list[tuple[View, str]],
    keys: list[str],
    look: Callable[..., Look],
    ax: Any,
    limits: tuple[float | None, float | None],
) -> Any:
    """A panel for each view and set of held values and, with surfaces, for each curve too."""
    parts = []
    for view, label in views:
        by = [*view.held, *(keys if view.y is not None else [])]
        groups = view.table.groupby(by, sort=False, observed=True) if by else [((), view.table)]
        parts += [(view, label, table) for _, table in groups]
    axes = style.panels(len(parts), ax)
    for (view, label, table), own in zip(parts, axes, strict=True):
        curves = [(look(*key), part) for key, part in table.groupby(keys, sort=False)]
        title = marks.held_values(view, table)
        if view.y is not None:
            # The panels of one curve share a scale, so that their colours can be compared.
            same = view.table.merge(table[keys].iloc[:1])
            shown = same["estimate"][same["near_data"]]
            title = "\n".join(filter(None, [curves[0][0].label, title]))
            marks.surface(own, view, table, label, title, "viridis", (shown.min(), shown.max()))
            continue
        handles = {}
        for k, (one, part) in enumerate(curves):
            if view.x is None:
                marks.points(own, part, one, np.array([k]))
            elif view.discrete:
                shift = 0.6 * ((k + 0.5) / len(curves) - 0.5)
                handles[one.label] = marks.points(own, part, one, np.arange(len(part)) + shift)
            else:
                handles[one.label] = marks.curve(own, view, part, one)
        if view.discrete:
            ticks = [c[0].label for c in curves] if view.x is None else list(part[view.x])
            style.name_ticks(own, np.arange(len(ticks)), ticks)
            own.set_xlim(-0.5, len(ticks) - 0.5)
        if handles and own is axes[0]:
            style.legend(own, handles)
        top = view.table["upper" if "upper" in table else "estimate"].max()
        own.set_ylim(*((0, min(1.05 * top, 1) or 1) if limits == (0, None) else limits))
        style.name_axes(own, view.x or "", label, title)
    return style.result(axes)
