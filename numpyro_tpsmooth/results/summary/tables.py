"""The tables of a summary."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from numpyro_tpsmooth.estimation.limits import Reach, widened
from numpyro_tpsmooth.families.links import LOGIT
from numpyro_tpsmooth.formula.sites import Site
from numpyro_tpsmooth.model.layout import Layout
from numpyro_tpsmooth.model.series import varying_predictors
from numpyro_tpsmooth.results.fit_data import FitData
from numpyro_tpsmooth.results.prediction import quantities
from numpyro_tpsmooth.results.prediction.bands import (
    Uncertainty,
    normal_quantile,
    reach_of,
)
from numpyro_tpsmooth.results.prediction.predict import evaluate, tidy
from numpyro_tpsmooth.results.prediction.regressions import Quantity, row_blocks

BOUNDARY = "on the boundary"
UNDETERMINED = "not determined by the data"

_CROWDED = 0.85
"""The share of a basis that a smooth can use before it seems to want a larger one."""


def parameter_table(fit: FitData, level: float) -> pd.DataFrame:
    layout = fit._layout
    inputs = [
        [source for k in own if isinstance(source := row[k], str)]
        for law, sources in layout.variables
        for own in quantities.dependence(law).values()
        for row in sources
    ]
    return _natural_table(fit, quantities.observations(layout), inputs, level)


def transition_table(fit: FitData, level: float) -> pd.DataFrame:
    """In continuous time, the rates."""
    layout, states = fit._layout, fit.model.states
    quantity = quantities.transitions(layout, None)
    own = dict(zip(layout.pairs, layout.transitions, strict=True))
    pairs = [tuple(map(states.index, curve.keys)) for curve in quantity.curves]
    forbidden = [i != j and (i, j) not in own for i, j in pairs]
    inputs = [
        [curve.predictor]
        if curve.predictor
        else [label for (origin, _), label in own.items() if origin == i and not never]
        for curve, (i, _), never in zip(quantity.curves, pairs, forbidden, strict=True)
    ]
    table = _natural_table(fit, quantity, inputs, level)
    table.loc[forbidden, "note"] = "forbidden"
    return table if len(states) > 1 else table.iloc[:0]


def initial_table(fit: FitData, level: float) -> pd.DataFrame:
    """Empty unless the initial law is estimated."""
    layout = fit._layout
    if not layout.initial:
        return pd.DataFrame(columns=["state", "estimate", "lower", "upper", "note"])
    inputs = [layout.initial] * len(layout.model.states)
    return _natural_table(fit, quantities.initial(layout), inputs, level)


def coefficient_table(fit: FitData, level: float) -> pd.DataFrame:
    """The parametric coefficients, on the link scale."""
    limits, reach, values = fit._estimate.limits, fit._estimate.reach, fit._coefficients
    errors = fit._laplace.standard_errors
    ends = values + normal_quantile(level) * np.outer([-1, 1], errors)
    if limits is not None:
        sides = limits.reach(limits.probes.T, linear=True)
        ends = widened(ends, limits.extremes(level).T, sides, (-np.inf, np.inf))
    errors = np.where(fit._estimate.held, np.nan, errors)
    values, notes, rows = np.where(reach.undetermined, np.nan, values), _notes(reach), []
    for site, positions in fit._layout.sites.values():
        if site.penalty is not None or site.name in _smooth_sites(fit._layout):
            continue
        for label, places in zip(site.labels, positions, strict=True):
            for name, at in zip(site.coefficient_names, places, strict=True):
                p_value = math.erfc(abs(values[at] / errors[at]) / 2**0.5)
                rows.append([label, name, values[at], errors[at], *ends[:, at], p_value, notes[at]])
    names = ["predictor", "coefficient", "estimate", "se", "lower", "upper", "p_value", "note"]
    return pd.DataFrame(rows, columns=names)


def smooth_table(fit: FitData) -> pd.DataFrame:
    rows = []
    for site, positions, term, random in _smooths(fit._layout):
        for label, places in zip(site.labels, positions, strict=True):
            edf = float(fit._estimate.edf[places].sum())
            crowded = site.penalty is not None and not random and edf > _CROWDED * len(places)
            lost = fit._estimate.reach.undetermined[places].any()
            note = UNDETERMINED if lost else "k may be too small" * crowded
            rows.append([label, term, len(places), edf, note])
    return pd.DataFrame(rows, columns=["predictor", "term", "coefficients", "edf", "note"])


def lambda_table(fit: FitData) -> pd.DataFrame:
    found = fit._estimate
    notes = [
        "fixed" if not free else f"{BOUNDARY}: {side}" if side else UNDETERMINED * bool(idle)
        for free, side, idle in zip(
            found.record.free, found.boundary, found.idle_lambdas, strict=True
        )
    ]
    lambdas = fit.lambdas
    return pd.DataFrame({"name": lambdas.index, "lambda": lambdas.to_numpy(), "note": notes})


def _natural_table(
    fit: FitData, quantity: Quantity, inputs: Sequence[Sequence[str]], level: float
) -> pd.DataFrame:
    """`inputs` are the predictors on which each curve depends."""
    regressions = fit._binding.series.regressions
    blocks = row_blocks(quantity, regressions, np.zeros(1, int))
    results, reach = evaluate(fit, quantity.curves, blocks, 1, Uncertainty(fit, level))
    table = tidy(pd.DataFrame(), quantity, results, np.zeros(1, int))
    varying = varying_predictors(regressions)
    notes = [note if own else "fixed" for (note,), own in zip(_notes(reach), inputs, strict=True)]
    if reach.on_boundary.any():
        # One less a vanishing probability has rounded to one, and shows no change.
        for k in np.flatnonzero(table["estimate"] > 1 - 1e-8).tolist():
            notes[k] = notes[k] or BOUNDARY * (quantity.curves[k].link == LOGIT)
    ranges = _ranges(fit, quantity) if any(map(varying.intersection, inputs)) else None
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


def _notes(reach: Reach) -> list[Any]:
    return np.select([reach.undetermined, reach.on_boundary], [UNDETERMINED, BOUNDARY], "").tolist()


def _ranges(fit: FitData, quantity: Quantity) -> np.ndarray:
    """Each curve's least and greatest value where it is determined, and whether it ever isn't."""
    series, curves, ends = fit._binding.series, quantity.curves, []
    blocks = row_blocks(quantity, series.regressions, np.arange(series.rows))
    lost = reach_of(curves, blocks, series.rows, fit._estimate.limits).undetermined
    for block in blocks(1):
        pairs = zip(block.values(fit._coefficients[None]), lost[:, block.rows], strict=True)
        known = [np.broadcast_to(x[:, 0], out.shape)[~out] for x, out in pairs]
        ends.append([(x.min(initial=np.inf), x.max(initial=-np.inf)) for x in known])
    return np.stack([np.min(ends, axis=0)[:, 0], np.max(ends, axis=0)[:, 1], lost.any(axis=1)])


def _smooth_sites(layout: Layout) -> dict[str, tuple[str, bool]]:
    """Their terms' labels, and whether they are random effects."""
    return {
        f"{group.name}.{term.label}": (term.label, term.random)
        for group in layout.groups
        for term in layout.recipes[group.formula].terms
        if term.smooth
    }


def _smooths(layout: Layout) -> Iterator[tuple[Site, np.ndarray, str, bool]]:
    terms = _smooth_sites(layout)
    for name, (site, positions) in layout.sites.items():
        if name in terms or site.penalty is not None:
            yield site, positions, *terms.get(name, ("density", False))
