"""Reads a table for a model: every check on the data happens here, before anything compiles."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache, partial

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families import Law
from numpyro_tpsmooth.formula import Design
from numpyro_tpsmooth.formula.build import set_up
from numpyro_tpsmooth.formula.sites import Regression
from numpyro_tpsmooth.formula.ties import Tie, find_ties
from numpyro_tpsmooth.model.biased import check_angles, with_biases
from numpyro_tpsmooth.model.blanks import optional_rows
from numpyro_tpsmooth.model.emissions import Emission
from numpyro_tpsmooth.model.first_rows import at_first_rows, initial_formulas
from numpyro_tpsmooth.model.initial import Fixed
from numpyro_tpsmooth.model.known_states import allowed_states, check_known
from numpyro_tpsmooth.model.layout import Layout, Variable, lay_out
from numpyro_tpsmooth.model.limits import check_size, check_table
from numpyro_tpsmooth.model.series import Series, designs_at, varying_predictors
from numpyro_tpsmooth.model.specification import Specification, parts_of
from numpyro_tpsmooth.model.ties import check_ties
from numpyro_tpsmooth.tables import (
    Tracks,
    describe_rows,
    keyed_by_column,
    split_tracks,
)
from numpyro_tpsmooth.tables.frames import skeleton


@dataclass(frozen=True, eq=False)
class Binding:
    frame: pd.DataFrame
    tracks: Tracks
    designs: Mapping[str, Design]
    """For each formula, in the table's order."""
    series: Series
    """In track order: `tracks.restore` puts its rows back in the table's."""


def bind_model(model: Specification, frame: pd.DataFrame, *, select: bool = False) -> Binding:
    """For the table to be fitted, which settles knots, constraints and levels."""

    def design_of(formula: str, table: pd.DataFrame, optional: np.ndarray | None) -> Design:
        options = model.knots, select, model.functions, model.track
        return set_up(formula, table, *options, optional, ties, model.max_dwell)

    check_table(parts_of(model).transitions, frame)
    laws = [
        with_biases(family, family.bind(key, frame), model.functions)
        for key, family in model.observations.items()
    ]
    for law in laws:
        if not law.read(frame)[1].any():
            raise InputError(f"Column {law.name!r} is missing in every row. Leave it out.")
    check_known(model, frame)
    try:
        ties = _ties(model, laws, frame)
        binding = bind_fitted(model, frame, laws, design_of)
    except MemoryError as error:
        raise InputError(
            f"The formulas' bases on {len(frame):,} rows don't fit in memory ({error}). Lower k, "
            "or round the covariates to fewer distinct values."
        ) from None
    _check_knots(binding)
    check_ties(binding.series.layout, binding.designs)
    return binding


def _ties(model: Specification, laws: Sequence[Law], frame: pd.DataFrame) -> dict[str, Tie]:
    optional = optional_rows(model, laws, frame)
    formulas = [text for part in parts_of(model) for text in part.formulas.values()]
    needs = {formula: optional.get(formula) for formula in (*formulas, *optional)}
    return find_ties(needs, frame, model.knots, model.functions, model.track, model.max_dwell)


def bind_fitted(
    model: Specification,
    frame: pd.DataFrame,
    laws: Sequence[Law],
    make_design: Callable[[str, pd.DataFrame, np.ndarray | None], Design],
) -> Binding:
    """For the fitted table, given its laws and designs, which may be new or stored."""
    optional, opening = optional_rows(model, laws, frame), initial_formulas(model)

    @cache
    def design_of(formula: str) -> Design:
        if formula in opening:
            return at_first_rows(model, frame, lambda table: make_design(formula, table, None))
        return make_design(formula, frame, optional.get(formula))

    layout = lay_out(model, laws, design_of)
    check_size(layout)
    layout.penalties  # noqa: B018  Checks the names in `tie`.
    return _bind(layout, frame, {formula: design_of(formula) for formula in layout.recipes}, True)


def bind_table(
    layout: Layout, frame: pd.DataFrame, *, responses: bool = True, exclude: Sequence[str] = ()
) -> Binding:
    """For any table. Without `responses`, all observations and states count as unknown."""
    check_table(layout.parts.transitions, frame)
    optional = optional_rows(layout.model, layout.laws, frame, responses=responses)
    opening = initial_formulas(layout.model)
    others = [formula for formula in layout.recipes if formula not in opening]
    designs = designs_at(layout, frame, others, exclude, optional=optional)
    for formula in opening:
        at = partial(layout.recipes[formula].at, exclude=exclude, functions=layout.model.functions)
        designs[formula] = at_first_rows(layout.model, frame, at)
    return _bind(layout, frame, designs, responses)


def _bind(
    layout: Layout, frame: pd.DataFrame, designs: Mapping[str, Design], responses: bool
) -> Binding:
    model = layout.model
    tracks = split_tracks(frame, model.track)
    regressions = tuple(
        Regression(g.labels, designs[g.formula].terms, designs[g.formula].offset, g.positions)
        for g in layout.groups
    )
    for law in layout.laws:
        check_angles(law, designs, frame)
    unlagged = {formula: own.undefined & ~own.blank for formula, own in designs.items()}
    undefined = {label: unlagged[g.formula] for g in layout.groups for label in g.labels}
    series = Series(
        layout,
        regressions,
        tuple(_emission(v, frame, responses, regressions, undefined) for v in layout.variables),
        tracks.first,
        layout.parts.initial if len(model.states) > 1 else Fixed.even(model.states),
        layout.parts.transitions.bound(frame, tracks),
        allowed_states(model, frame) if responses and model.known_states is not None else None,
    )
    if (np.diff(tracks.order) != 1).any():
        series = series.take(tracks.order, tracks.first)
    if responses:
        series.initial.check(series, tracks)
        _check_lags(layout, frame, tracks, undefined)
    return Binding(frame, tracks, designs, series)


def _emission(
    variable: Variable,
    frame: pd.DataFrame,
    responses: bool,
    regressions: Sequence[Regression],
    undefined: Mapping[str, np.ndarray],
) -> Emission:
    varying = varying_predictors(regressions)
    offsets = frozenset(label for r in regressions if not r.terms for label in r.labels)
    y, observed = variable.law.read(frame, responses=responses)
    # An autoregression is conditional on its lags: a row that lacks them counts as missing.
    for label in {source for row in variable.sources for source in row} & undefined.keys():
        observed = observed & ~undefined[str(label)]
    return Emission(
        variable.law, variable.sources, np.asfortranarray(y), observed, varying, offsets
    )


def _check_knots(binding: Binding) -> None:
    """Knots for other models' covariates may come along, but a misspelt name is a mistake."""
    layout = binding.series.layout
    terms = [term for recipe in layout.recipes.values() for term in recipe.terms if term.smooth]
    knots = keyed_by_column(layout.model.knots or {}, binding.frame)
    unused = [str(name) for name in knots if name not in binding.frame.columns]
    smoothed = {text.strip("`") for term in terms for text in term.variables}
    bare = smoothed.intersection(binding.frame.columns).difference(knots)
    lacking = {skeleton(name): name for name in bare}
    for name in unused:
        near = get_close_matches(skeleton(name), lacking, n=1)
        if near and not any(mark in name for mark in "(`"):
            raise InputError(
                f"`knots` names {name!r}, which is no column. Did you mean {lacking[near[0]]!r}?"
            )


def _check_lags(
    layout: Layout, frame: pd.DataFrame, tracks: Tracks, undefined: Mapping[str, np.ndarray]
) -> None:
    # A first row's matrix only sets the initial law, for which the next row's lags will do.
    used = tracks.restore(~tracks.first)
    for label in layout.transitions:
        if (undefined[label] & used).any():
            raise InputError(
                f"A lag in the formula of {label} is undefined in "
                f"{describe_rows(frame, undefined[label] & used)}, and a transition can't be "
                "missing. Add the lag as a column of its own, with its gaps filled."
            )
