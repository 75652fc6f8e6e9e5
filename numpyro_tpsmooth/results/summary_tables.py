"""The tables of a summary."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from numpyro_tpsmooth.formula.sites import Site
from numpyro_tpsmooth.model.layout import Layout
from numpyro_tpsmooth.model.series import varying_predictors
from numpyro_tpsmooth.results import quantities
from numpyro_tpsmooth.results.bands import (
    Uncertainty,
    normal_quantile,
    row_blocks,
    values_at,
)
from numpyro_tpsmooth.results.fitted import Fitted
from numpyro_tpsmooth.results.prediction import evaluate, tidy
from numpyro_tpsmooth.results.quantities import Curve, Quantity

BOUNDARY = "on the boundary"

_CROWDED = 0.85
"""The share of a basis that a smooth can use before it seems to want a larger one."""


def parameter_table(fit: Fitted, level: float) -> pd.DataFrame:
    layout = fit._layout
    inputs = [
        [source for k in own if isinstance(source := row[k], str)]
        for law, sources in layout.variables
        for own in quantities.dependence(law).values()
        for row in sources
    ]
    return _natural_table(fit, quantities.observations(layout), inputs, level)


def transition_table(fit: Fitted, level: float) -> pd.DataFrame:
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


def initial_table(fit: Fitted, level: float) -> pd.DataFrame:
    """Empty unless the initial law is estimated."""
    layout = fit._layout
    if not layout.initial:
        return pd.DataFrame(columns=["state", "estimate", "lower", "upper", "note"])
    inputs = [layout.initial] * len(layout.model.states)
    return _natural_table(fit, quantities.initial(layout), inputs, level)


def coefficient_table(fit: Fitted, level: float) -> pd.DataFrame:
    """The parametric coefficients, on the link scale."""
    errors, reach, rows = fit._laplace.standard_errors, normal_quantile(level), []
    for site, positions in fit._layout.sites.values():
        if site.penalty is not None or site.name in _smooth_sites(fit._layout):
            continue
        for label, places in zip(site.labels, positions, strict=True):
            for name, at in zip(site.coefficient_names, places, strict=True):
                value, held = fit._coefficients[at], fit._estimate.held[at]
                error = np.nan if held else errors[at]
                ends = value - reach * error, value + reach * error
                p_value = math.erfc(abs(value / error) / 2**0.5)
                rows.append([label, name, value, error, *ends, p_value, BOUNDARY * bool(held)])
    names = ["predictor", "coefficient", "estimate", "se", "lower", "upper", "p_value", "note"]
    return pd.DataFrame(rows, columns=names)


def smooth_table(fit: Fitted) -> pd.DataFrame:
    rows = []
    for site, positions, term, random in _smooths(fit._layout):
        for label, places in zip(site.labels, positions, strict=True):
            edf = float(fit._estimate.freedom[places].sum())
            crowded = site.penalty is not None and not random and edf > _CROWDED * len(places)
            rows.append([label, term, len(places), edf, "k may be too small" * crowded])
    return pd.DataFrame(rows, columns=["predictor", "term", "coefficients", "edf", "note"])


def lambda_table(fit: Fitted) -> pd.DataFrame:
    notes = [
        "fixed" if not free else f"{BOUNDARY}: {side}" if side else ""
        for free, side in zip(fit._estimate.record.free, fit._estimate.boundary, strict=True)
    ]
    lambdas = fit.lambdas
    return pd.DataFrame({"name": lambdas.index, "lambda": lambdas.to_numpy(), "note": notes})


def _natural_table(
    fit: Fitted, quantity: Quantity, inputs: Sequence[Sequence[str]], level: float
) -> pd.DataFrame:
    """`inputs` are the predictors on which each curve depends."""
    regressions = fit._binding.series.regressions
    blocks = row_blocks(quantity, regressions, np.zeros(1, int))
    results = evaluate(fit, quantity, blocks, 1, Uncertainty(fit._laplace, level))
    table = tidy(pd.DataFrame(), quantity, results, np.zeros(1, int))
    varying = varying_predictors(regressions)
    held = {
        label
        for regression in regressions
        for label, places in zip(regression.labels, regression.positions, strict=True)
        if fit._estimate.held[places].any()
    }
    ranges = _ranges(fit, quantity) if any(map(varying.intersection, inputs)) else None
    notes = []
    for k, (curve, own) in enumerate(zip(quantity.curves, inputs, strict=True)):
        note = "" if own else "fixed"
        if ranges is not None and varying.intersection(own):
            table.loc[k, "estimate"] = np.nan
            low, high = ranges[:, k]
            note = "varies" if curve.angle else f"varies from {low:.3g} to {high:.3g}"
        elif held.intersection(own) and _is_stuck(curve, *(x[k, 0] for x in results.values())):
            note = BOUNDARY
        notes.append(note)
    table.loc[[bool(note) for note in notes], ["lower", "upper"]] = np.nan
    return table.assign(note=notes)


def _is_stuck(curve: Curve, estimate: float, lower: float, upper: float) -> bool:
    """Of three probabilities with one at zero, the other two still have their intervals."""
    at_bound = min(abs(estimate - bound) for bound in curve.link.bounds) < 1e-4
    return curve.predictor is not None or at_bound or upper - lower < 1e-4 * abs(estimate)


def _ranges(fit: Fitted, quantity: Quantity) -> np.ndarray:
    """Each curve's least and greatest value over the fitted rows."""
    series, ends = fit._binding.series, []
    for block in row_blocks(quantity, series.regressions, np.arange(series.rows))(1):
        ends.append([(x.min(), x.max()) for x in values_at(block, fit._coefficients)])
    return np.stack([np.min(ends, axis=(0, 2)), np.max(ends, axis=(0, 2))])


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
