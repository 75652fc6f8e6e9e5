"""The formula level's own part of a summary: the model in words, and its natural parameters."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from numpyro_tpsmooth.families.links import LOGIT
from numpyro_tpsmooth.fitting.projection import rising_means
from numpyro_tpsmooth.model.series import varying_predictors
from numpyro_tpsmooth.results.fit_data import FitData
from numpyro_tpsmooth.results.prediction import quantities
from numpyro_tpsmooth.results.prediction.bands import (
    Uncertainty,
    reach_of,
)
from numpyro_tpsmooth.results.prediction.predict import evaluate, tidy
from numpyro_tpsmooth.results.prediction.regressions import Quantity, row_blocks
from numpyro_tpsmooth.results.summary.summary import Description, counted, outcome
from numpyro_tpsmooth.results.summary.terms import BOUNDARY, UNDETERMINED, notes_of


def description(fit: FitData, level: float) -> Description:
    states, tracks = len(fit.model.states), len(fit._binding.tracks.first_rows)
    dwells = fit._layout.parts.transitions.dwells
    kind = "semi-Markov" if dwells > 1 else "Markov"
    title = (
        f"Hidden {kind} model: {counted(states, 'state')}, {counted(fit._rows, 'row')} in "
        f"{counted(tracks, 'track')}, {counted(len(fit._coefficients), 'coefficient')}"
    )
    moves = fit._layout.parts.transitions.noun
    tables = {"transitions": (f"Transition {moves}", transition_table(fit, level))}
    if fit._layout.variables:
        tables = {"parameters": ("Observation parameters", parameter_table(fit, level)), **tables}
    tables["initial"] = "Initial distribution", initial_table(fit, level)
    return Description(title, _lines(fit), tables, fit._rows * states * dwells)


def _lines(fit: FitData) -> list[str]:
    model, series = fit.model, fit._binding.series
    lines = [
        f"{own.law.name}: {family!r}, observed in {counted(int(own.observed.sum()), 'row')}"
        for own, family in zip(series.emissions, model.observations.values(), strict=True)
    ]
    if len(model.states) > 1:
        formulas = model.transitions
        if isinstance(formulas, str):
            lines.append(f"Transitions: {formulas}")
        else:
            lines += [f"Transition {i}->{j}: {formula}" for (i, j), formula in formulas.items()]
        if series.transitions.dwells > 1:
            lines.append(f"dwell() stands still from {model.max_dwell} rows on.")
        lines += [f"Code {code!r}: one of {list(x)}" for code, x in (model.censored or {}).items()]
        lines += [f"Entered at exactly known times: {list(model.exact)}"] * bool(model.exact)
        lines += [f"Initial distribution: {model.initial}", _order(fit)]
    tried, best, _, notes = fit._start_counts
    starts = "from one start" if tried == 1 else f"and {best} of {tried} starts reached the best"
    advice = " Try more, with starts=." if best == 1 < tried < 5 else ""
    return [*lines, f"{outcome(fit)}, {starts}.{advice}", *notes]


def _order(fit: FitData) -> str:
    series = fit._binding.series
    order = rising_means(series, series.predictors(fit._coefficients))
    states = ", ".join(map(str, fit.model.states))
    if not series.emissions:
        return f"States: {states}, as seen in {fit.model.known_states!r}."
    key = series.emissions[0].law.location_in_words
    if (order != np.arange(len(order))).any():
        return f"States: {states}, as the model or `start` has them, not by {key}."
    return f"States: {states}, in increasing order of {key}."


def parameter_table(fit: FitData, level: float) -> pd.DataFrame:
    layout = fit._layout
    inputs = [
        own
        for law, sources in layout.variables
        for by_state in zip(*(quantities.dependence(law, row) for row in sources), strict=True)
        for own in by_state
    ]
    return _natural_table(fit, quantities.observations(layout), inputs, level)


def transition_table(fit: FitData, level: float) -> pd.DataFrame:
    """In continuous time, the rates."""
    layout, states = fit._layout, fit.model.states
    quantity = quantities.transitions(layout, None)
    own = dict(zip(layout.pairs, layout.transitions, strict=True))
    pairs = [tuple(map(states.index, curve.keys)) for curve in quantity.curves]
    fixed = layout.parts.transitions.fixed
    inputs = [
        [curve.predictor]
        if curve.predictor
        else [label for (origin, _), label in own.items() if origin == i and (i, j) not in fixed]
        for curve, (i, j) in zip(quantity.curves, pairs, strict=True)
    ]
    table = _natural_table(fit, quantity, inputs, level)
    table.loc[[fixed.get(pair) == 0 for pair in pairs], "note"] = "forbidden"
    return table if len(states) > 1 else table.iloc[:0]


def initial_table(fit: FitData, level: float) -> pd.DataFrame:
    """Empty unless the initial distribution is estimated."""
    layout = fit._layout
    if not layout.initial:
        return pd.DataFrame(columns=["state", "estimate", "lower", "upper", "note"])
    inputs = [
        layout.initial * layout.parts.initial.is_free(j) for j in range(len(layout.model.states))
    ]
    return _natural_table(fit, quantities.initial(layout), inputs, level)


def _natural_table(
    fit: FitData, quantity: Quantity, inputs: Sequence[Sequence[str]], level: float
) -> pd.DataFrame:
    """`inputs` are the predictors on which each curve depends."""
    regressions = [regression.at_dwell(0) for regression in fit._binding.series.regressions]
    blocks = row_blocks(quantity, regressions, np.zeros(1, int))
    results, reach = evaluate(fit, quantity.curves, blocks, 1, Uncertainty(fit, level))
    table = tidy(pd.DataFrame(), quantity, results, np.zeros(1, int))
    varying = varying_predictors(regressions)
    notes = [note if own else "fixed" for (note,), own in zip(notes_of(reach), inputs, strict=True)]
    if reach.on_boundary.any():
        # One less a vanishing probability has rounded to one, and shows no change.
        for k in np.flatnonzero(table["estimate"] > 1 - 1e-8).tolist():
            notes[k] = notes[k] or BOUNDARY * (quantity.curves[k].link == LOGIT)
    moving = varying.intersection(label for own in inputs for label in own)
    ranges = _ranges(fit, quantity, moving) if moving else None
    for k, (curve, own) in enumerate(zip(quantity.curves, inputs, strict=True)):
        if ranges is not None and varying.intersection(own):
            low, high, lost = ranges[:, k]
            note = "varies" if curve.angle else f"varies from {low:.3g} to {high:.3g}"
            note += f"; in some rows {UNDETERMINED}" * bool(lost)
            notes[k] = note if low <= high else UNDETERMINED
            table.loc[k, ["estimate", "lower", "upper"]] = np.nan
    table = table.assign(note=notes)
    table.loc[table["note"] == "fixed", ["lower", "upper"]] = np.nan
    table.loc[table["note"] == UNDETERMINED, "estimate"] = np.nan
    return table


def _ranges(fit: FitData, quantity: Quantity, inputs: frozenset[str]) -> np.ndarray:
    """Each curve's least and greatest value where it is determined, and whether it ever isn't."""
    series, curves, ends = fit._binding.series, quantity.curves, []
    ever = np.zeros(len(curves), bool)
    for dwell in range(max(r.dwells for r in series.regressions if inputs.intersection(r.labels))):
        regressions = [regression.at_dwell(dwell) for regression in series.regressions]
        blocks = row_blocks(quantity, regressions, np.arange(series.rows))
        lost = reach_of(curves, blocks, series.rows, fit._estimate.limits).undetermined
        ever |= lost.any(axis=1)
        for block in blocks(1):
            pairs = zip(block.values(fit._coefficients[None]), lost[:, block.rows], strict=True)
            known = [np.broadcast_to(x[:, 0], out.shape)[~out] for x, out in pairs]
            ends.append([(x.min(initial=np.inf), x.max(initial=-np.inf)) for x in known])
    return np.stack([np.min(ends, axis=0)[:, 0], np.max(ends, axis=0)[:, 1], ever])
