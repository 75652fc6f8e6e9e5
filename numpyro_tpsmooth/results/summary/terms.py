"""The tables of a summary that need only the predictors: coefficients, smooths and lambdas."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from numpyro_tpsmooth.estimation.limits import Reach, widened
from numpyro_tpsmooth.formula.sites import Site, term_of
from numpyro_tpsmooth.results.prediction.bands import normal_quantile
from numpyro_tpsmooth.results.predictors import Predictors
from numpyro_tpsmooth.results.result import Result

BOUNDARY = "on the boundary"
UNDETERMINED = "not determined by the data"

_CROWDED = 0.85
"""The share of a basis that a smooth can use before it seems to want a larger one."""


def coefficient_table(fit: Result, level: float) -> pd.DataFrame:
    """The parametric coefficients, on the link scale."""
    limits, reach, values = fit._estimate.limits, fit._estimate.reach, fit._coefficients
    errors = fit._laplace.standard_errors
    ends = values + normal_quantile(level) * np.outer([-1, 1], errors)
    if limits is not None:
        sides = limits.reach(limits.probes.T, linear=True)
        ends = widened(ends, limits.extremes(level).T, sides, (-np.inf, np.inf))
    errors = np.where(fit._estimate.held, np.nan, errors)
    values, notes, rows = np.where(reach.undetermined, np.nan, values), notes_of(reach), []
    for site, positions in fit._predictors.sites.values():
        if site.penalty is not None or site.name in _smooth_sites(fit._predictors):
            continue
        for label, places in zip(site.labels, positions, strict=True):
            for name, at in zip(site.coefficient_names, places, strict=True):
                p_value = math.erfc(abs(values[at] / errors[at]) / 2**0.5)
                rows.append([label, name, values[at], errors[at], *ends[:, at], p_value, notes[at]])
    names = ["predictor", "coefficient", "estimate", "se", "lower", "upper", "p_value", "note"]
    return pd.DataFrame(rows, columns=names)


def smooth_table(fit: Result) -> pd.DataFrame:
    rows = []
    for site, positions, term, random in _smooths(fit._predictors):
        for label, places in zip(site.labels, positions, strict=True):
            edf = float(fit._estimate.edf[places].sum())
            crowded = site.penalty is not None and not random and edf > _CROWDED * len(places)
            lost = fit._estimate.reach.undetermined[places].any()
            note = UNDETERMINED if lost else "k may be too small" * crowded
            rows.append([label, term, len(places), edf, note])
    return pd.DataFrame(rows, columns=["predictor", "term", "coefficients", "edf", "note"])


def lambda_table(fit: Result) -> pd.DataFrame:
    found = fit._estimate
    notes = [
        "fixed" if not free else f"{BOUNDARY}: {side}" if side else UNDETERMINED * bool(idle)
        for free, side, idle in zip(
            found.record.free, found.boundary, found.idle_lambdas, strict=True
        )
    ]
    lambdas = fit.lambdas
    return pd.DataFrame({"name": lambdas.index, "lambda": lambdas.to_numpy(), "note": notes})


def notes_of(reach: Reach) -> list[Any]:
    return np.select([reach.undetermined, reach.on_boundary], [UNDETERMINED, BOUNDARY], "").tolist()


def _smooth_sites(predictors: Predictors) -> dict[str, tuple[str, bool]]:
    """Their terms' labels, and whether they are random effects."""
    return {
        site.name: (term.label, term.random)
        for group in reversed(predictors.groups)  # A tied term is named where it first stands.
        for site in reversed(group.sites)
        if (term := term_of(site, predictors.designs[group.formula].terms)) and term.smooth
    }


def _smooths(predictors: Predictors) -> Iterator[tuple[Site, np.ndarray, str, bool]]:
    terms = _smooth_sites(predictors)
    for name, (site, positions) in predictors.sites.items():
        if name in terms or site.penalty is not None:
            # The others are a spline density's weights, or under a prior of the user's own.
            other = ("density", False) if site.lambdas.size else (name, True)
            yield site, positions, *terms.get(name, other)
