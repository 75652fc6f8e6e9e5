"""What the formula level predicts of its three parts."""

from numbers import Real
from typing import Any

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.model.layout import Layout
from numpyro_tpsmooth.model.specification import check_observed
from numpyro_tpsmooth.results.fit_data import FitData
from numpyro_tpsmooth.results.inputs import series_of, table_of
from numpyro_tpsmooth.results.prediction import quantities
from numpyro_tpsmooth.results.prediction.bands import Blocks
from numpyro_tpsmooth.results.prediction.covariates import (
    EVERY_DWELL,
    column_names,
    named_terms,
    variables_of,
)
from numpyro_tpsmooth.results.prediction.cycles import (
    cycle_name,
    cyclic_covariates,
    find_cycle,
    formula_blocks,
)
from numpyro_tpsmooth.results.prediction.means import mean_prediction
from numpyro_tpsmooth.results.prediction.predict import row_by_row, rows_of
from numpyro_tpsmooth.results.prediction.predictions import Prediction, Scope
from numpyro_tpsmooth.results.prediction.regressions import Quantity
from numpyro_tpsmooth.runtime.types import Table

KINDS = (
    "transitions",
    "stationary",
    "periodic",
    "observations",
    "terms",
    "rates",
    "initial",
    "mean",
)


def part_scope(self: FitData, what: str, exclude: Any) -> Scope:
    if isinstance(what, str) and what == "dwell_times":
        raise InputError(
            "Dwell times belong to a series, and not to its rows. Use dwell_times(), or for "
            "contrasts and averages draws('dwell_times')."
        )
    if not isinstance(what, str) or what not in KINDS:
        raise InputError(f"The first argument must be one of {list(KINDS)}, not {what!r:.40}.")
    own = {"observations": quantities.observation_groups, "initial": quantities.initial_groups}
    groups = own.get(what, quantities.transition_groups)(self._layout)
    groups = [*self._layout.groups] if what == "mean" else groups
    summed = {EVERY_DWELL} if what in ("stationary", "periodic") else set()
    return Scope(groups, named_terms(self._predictors, exclude, "exclude") | summed)


def part_prediction(
    self: FitData, what: str, data: Table | None, scope: Scope, **options: Any
) -> Prediction:
    layout, cycle, gap = self._layout, options.get("cycle"), options.get("gap")
    _check_gap(layout, what, gap)
    if what == "mean":
        check_observed(layout.model, "predict('mean')")
        needed = column_names(variables_of(layout.recipes, *scope))
        return mean_prediction(series_of(self, data), self._coefficients, needed, scope)
    if what == "periodic":
        frame, needed = table_of(self, data), column_names(variables_of(layout.recipes, *scope))
        cycle = cycle_name(cycle, cyclic_covariates(layout), needed, frame, self._binding.frame)
    if what == "initial" and data is None and variables_of(layout.recipes, *scope):
        tracks = self._binding.tracks
        data = self._binding.frame.iloc[np.sort(tracks.order[tracks.first])]
    rows = rows_of(self, scope, data, cycle)
    prediction = row_by_row(_quantity(layout, what, gap), rows)
    if cycle not in rows.needed:
        return prediction
    found = find_cycle(self, str(cycle), options.get("period"), options.get("step"))

    def split(which: np.ndarray) -> tuple[Blocks, np.ndarray]:
        return formula_blocks(self, found, rows.frame[rows.needed].iloc[which], scope.excluded)

    return prediction._replace(split=split)


def _check_gap(layout: Layout, what: str, gap: Any) -> None:
    if layout.parts.transitions.in_rows and (what == "rates" or gap is not None):
        raise InputError(
            "Rates and `gap` belong to a model in continuous time, made with HMM(time=...). "
            "This one moves row by row: use predict('transitions')."
        )
    if gap is not None and not (isinstance(gap, Real) and 0 < float(gap) < np.inf):
        raise InputError(f"`gap` must be a positive number (of days, for dates), not {gap!r:.40}.")


def _quantity(layout: Layout, what: str, gap: float | None) -> Quantity:
    if what in ("transitions", "rates"):
        natural = what == layout.parts.transitions.site
        return quantities.transitions(layout, None if natural else float(gap or 1))
    if what == "observations":
        check_observed(layout.model, "predict('observations')")
        return quantities.observations(layout)
    return quantities.initial(layout) if what == "initial" else quantities.stationary(layout)
