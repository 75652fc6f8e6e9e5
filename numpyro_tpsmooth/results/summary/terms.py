"""The tables of a summary that need only the predictors: coefficients, terms and lambdas."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from numpyro_tpsmooth.estimation.limits import Reach, widened
from numpyro_tpsmooth.formula import Term
from numpyro_tpsmooth.formula.sites import Group, Site, is_intercept, term_of
from numpyro_tpsmooth.results.prediction.bands import normal_quantile
from numpyro_tpsmooth.results.predictors import Predictors
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.results.summary.significance import Coefficients, Outcome, TermTests

BOUNDARY = "on the boundary"
UNDETERMINED = "not determined by the data"

_CROWDED = 0.85
"""The share of a basis that a smooth can use before it seems to want a larger one."""
_MOST_WORK = 2e10
"""A test's coefficients times the square of the model's, at which it takes some seconds."""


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


def term_tests(fit: Result) -> TermTests:
    random = np.zeros(len(fit._coefficients), bool)
    for _, positions, _, is_random in _smooths(fit._predictors):
        random[positions] = is_random
    return TermTests(fit._estimate, fit._laplace, random)


def smooth_table(fit: Result, tests: TermTests) -> pd.DataFrame:
    rows = []
    for site, positions, term, random in _smooths(fit._predictors):
        for label, places in zip(site.labels, positions, strict=True):
            edf = float(fit._estimate.edf[places].sum())
            crowded = site.penalty is not None and not random and edf > _CROWDED * len(places)
            lost = fit._estimate.reach.undetermined[places].any()
            note = UNDETERMINED if lost else "k may be too small" * crowded
            outcome, why = Outcome(), ""
            if term != "density":  # Nobody asks whether a density is flat.
                outcome, why = _tested(tests, [Coefficients(places, site.penalty)])
            rows.append([label, term, len(places), edf, *outcome, note or why])
    names = ["predictor", "term", "coefficients", "edf", *Outcome._fields, "note"]
    return pd.DataFrame(rows, columns=names)


def factor_tables(fit: Result, tests: TermTests) -> list[pd.DataFrame]:
    """Of each factor, or other parametric term of several columns; and of each term over all the
    transitions, or all the states, that have it."""
    single: dict[int, tuple[str, str, list[Coefficients]]] = {}
    joint: dict[tuple[str, str], dict[int, Coefficients]] = {}
    for group in fit._predictors.groups:
        kind = fit._predictors.kind(group.labels[0])
        for label, term, own in _terms_in(group, fit._predictors.designs[group.formula].terms):
            joint.setdefault((kind, term.label), {})[own.positions[0]] = own
            factor = any(margin.grouping for margin in term.matrix.margins)
            if not term.smooth and (factor or len(own.positions) > 1):
                single.setdefault(own.positions[0], (label, term.label, [own]))
    several = [(*names, list(own.values())) for names, own in joint.items() if len(own) > 1]
    tables = []
    for entries in (single.values(), several):
        found = [(label, term, *_tested(tests, own)) for label, term, own in entries]
        rows = [[label, term, *outcome, note] for label, term, outcome, note in found]
        table = pd.DataFrame(rows, columns=["predictor", "term", *Outcome._fields, "note"])
        tables.append(table.astype(dict.fromkeys(Outcome._fields, float)))
    return tables


def _terms_in(group: Group, terms: Sequence[Term]) -> Iterator[tuple[str, Term, Coefficients]]:
    """Each predictor's, but for intercepts."""
    for term in (term for term in terms if not is_intercept(term)):
        site = next(site for site in group.sites if term.columns.start in site.columns)
        for label, positions in zip(site.labels, group.positions[:, term.columns], strict=False):
            yield label, term, Coefficients(positions, site.penalty)


def _tested(tests: TermTests, terms: list[Coefficients]) -> tuple[Outcome, str]:
    """With the reason, where there is no test."""
    estimate, positions = tests.estimate, np.concatenate([term.positions for term in terms])
    if estimate.record.failure is not None:
        return Outcome(), "the fit did not converge"
    if estimate.reach.undetermined[positions].any() or np.isin(positions, estimate.idle).any():
        return Outcome(), UNDETERMINED
    if estimate.held[positions].any() or not tests.gaussian.root[positions].any(axis=1).all():
        return Outcome(), BOUNDARY
    if len(positions) * len(tests.random) ** 2 > _MOST_WORK:
        return Outcome(), "too many coefficients to test"
    outcome = tests.of(terms)
    return outcome, UNDETERMINED * bool(np.isnan(outcome.p_value))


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
