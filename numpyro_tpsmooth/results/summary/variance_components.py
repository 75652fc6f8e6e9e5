"""The lambdas as variances."""

from collections import defaultdict

import numpy as np
import pandas as pd

from numpyro_tpsmooth.formula.recipes import SplineMargin
from numpyro_tpsmooth.formula.sites import term_of
from numpyro_tpsmooth.results.prediction.bands import normal_quantile
from numpyro_tpsmooth.results.predictors import Predictors
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.runtime.arguments import check_level

_COLUMNS = ["lambda", "variance", "se", "lower", "upper", "sd", "note"]


def variance_components(self: Result, level: float = 0.95) -> pd.DataFrame:
    """The variance that each lambda stands for, with its standard error and interval.

    For a `bs="re"` term it is the variance of the random intercepts or slopes, on the link scale.
    For any other term it is 1 / lambda.

    Parameters
    ----------
    level
        Of the intervals, which are symmetric in the logarithm.

    Returns
    -------
    DataFrame
        A row for each lambda: `lambda`, `variance`, its `se`, `lower` and `upper`, its root `sd`,
        and a `note`, which says why a lambda that is fixed or on a boundary has no interval. A
        tied lambda has a row for each term if it gives them different variances.
    """
    reach = normal_quantile(check_level(level))
    spreads = np.sqrt(np.diag(self._rho_covariance))
    scales, rows = _penalty_scales(self._predictors), {}
    for k, (name, value) in enumerate(self.lambdas.items()):
        own, spread = scales.get(name, {name: 1.0}), spreads[k]
        if np.allclose(list(own.values()), max(own.values()), 1e-12, 0):
            own = {name: max(own.values())}
        for label, scale in own.items():
            variance = 1 / (value * scale)
            with np.errstate(over="ignore"):
                ends = variance * np.exp([-reach * spread, reach * spread])
            note = _note(self, k, spread)
            rows[label] = [value, variance, variance * spread, *ends, variance**0.5, note]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), dtype=object), _COLUMNS)


def _note(fit: Result, k: int, spread: float) -> str:
    if not fit._estimate.record.free[k]:
        return "fixed"
    if (side := fit._estimate.boundary[k]) is not None:
        return f"boundary: variance {'zero' if side == 'infinity' else 'infinite'}"
    if not fit.converged:
        return "the fit did not converge"
    return "not determined by the data" if np.isnan(spread) else ""


def _penalty_scales(predictors: Predictors) -> dict[str, dict[str, float]]:
    """For each distinct lambda, what it is multiplied by in each of the terms that have it.

    mgcv scales a random slope's penalty by the square of the covariate's largest value.
    """
    scales: dict[str, dict[str, float]] = defaultdict(dict)
    for group in predictors.groups:
        plain = {
            term.label: term
            for term in predictors.recipes[group.formula].terms
            if len(term.penalties) == 1
            and not any(isinstance(margin, SplineMargin) for margin in term.margins)
        }
        for site in (site for site in group.sites if site.penalty is not None):
            found = term_of(site, predictors.designs[group.formula].terms)
            term = None if found is None else plain.get(found.label)
            for label, names in zip(site.labels, site.lambdas, strict=True):
                for name in names:
                    own = name if term is None else f"{label}:{term.label}"
                    scale = 1.0 if term is None else float(term.penalties[0].max())
                    scales[predictors.ties.get(name, name)][own] = scale
    return scales
