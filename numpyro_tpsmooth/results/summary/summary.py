"""A fit on one page."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from numpyro_tpsmooth.fitting.projection import rising_means
from numpyro_tpsmooth.posterior.laplace import RELIABLE_K, LaplaceCheck
from numpyro_tpsmooth.results.fit_data import FitData
from numpyro_tpsmooth.results.summary import tables
from numpyro_tpsmooth.results.summary.rendering import Section, as_html, as_text
from numpyro_tpsmooth.runtime.arguments import check_level

_QUICK_CHECK = 8_000
"""Rows times states, up to which the Laplace check's gradients take a few seconds at most."""

_checks: WeakKeyDictionary[FitData, LaplaceCheck] = WeakKeyDictionary()
"""A fit never changes, so its check is run once."""


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Prints as text, and shows as HTML in a notebook. Its tables are DataFrames.

    In each table the column `note` says why a number is missing, or needs a look.

    Attributes
    ----------
    criteria
        One row: `log_likelihood`, `reml`, `edf`, `aic` and `bic`.
    parameters
        The observation laws' parameters, with intervals for those that are constant.
    transitions
        Likewise for the transition probabilities or, in a model with `time`, the rates.
    initial
        The initial law, if it is estimated.
    coefficients
        The parametric coefficients on the link scale, with Wald's intervals and p-values.
    smooths
        Each smooth's number of coefficients and effective degrees of freedom.
    lambdas
        The smoothing parameters.
    laplace_check
        What `Fit.laplace_check` gave, or None if it wasn't run.
    """

    criteria: pd.DataFrame
    parameters: pd.DataFrame
    transitions: pd.DataFrame
    initial: pd.DataFrame
    coefficients: pd.DataFrame
    smooths: pd.DataFrame
    lambdas: pd.DataFrame
    laplace_check: LaplaceCheck | None
    _sections: tuple[Section, ...]

    def __repr__(self) -> str:
        return as_text(self._sections)

    def _repr_html_(self) -> str:
        return as_html(self._sections)


def summary(self: FitData, level: float = 0.95, *, check: bool | None = None) -> Summary:
    """The criteria, the estimates and all that needs a look.

    Parameters
    ----------
    level
        Of the intervals. They are Laplace's, and take the lambdas as known, as mgcv's summary does.
    check
        Whether to run `laplace_check`. By default it is run if the model is small.
    """
    level = check_level(level)
    if check is None:
        small = self._rows * len(self.model.states) <= _QUICK_CHECK
        check = small and len(self._coefficients) <= 500 and self.converged
    if check and self not in _checks:
        _checks[self] = self.laplace_check()
    checked = _checks[self] if check else None
    names = ["log_likelihood", "reml", "edf", "aic", "bic"]
    parts = {
        "criteria": pd.DataFrame({name: [getattr(self, name)] for name in names}),
        "parameters": tables.parameter_table(self, level),
        "transitions": tables.transition_table(self, level),
        "initial": tables.initial_table(self, level),
        "coefficients": tables.coefficient_table(self, level),
        "smooths": tables.smooth_table(self),
        "lambdas": tables.lambda_table(self),
    }
    intervals = f"with {100 * level:g}% intervals"
    moves = self._layout.parts.transitions.noun
    titles = {
        "criteria": "Criteria",
        "parameters": f"Observation parameters, {intervals}",
        "transitions": f"Transition {moves}, {intervals}",
        "initial": f"Initial law, {intervals}",
        "coefficients": "Parametric coefficients, on the link scale",
        "smooths": "Smooth terms",
        "lambdas": "Smoothing parameters",
    }
    hints = {"smooths": _basis_hint(parts["smooths"]), "lambdas": _boundary_hint(self)}
    sections = [Section(_title(self), _description(self))]
    sections += [Section("Warnings", self._concerns)] if self._concerns else []
    sections += [
        Section(titles[name], hints.get(name, ()), table.copy(), name)
        for name, table in parts.items()
        if len(table)
    ]
    sections.append(Section("Laplace approximation", [_verdict(checked, self.converged)]))
    return Summary(**parts, laplace_check=checked, _sections=tuple(sections))


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _title(fit: FitData) -> str:
    return (
        f"Hidden Markov model: {_count(len(fit.model.states), 'state')}, "
        f"{_count(fit._rows, 'row')} in {_count(len(fit._binding.tracks.first_rows), 'track')}, "
        f"{_count(len(fit._coefficients), 'coefficient')}"
    )


def _description(fit: FitData) -> list[str]:
    model, record, series = fit.model, fit._estimate.record, fit._binding.series
    lines = [
        f"{own.law.name}: {family!r}, observed in {_count(int(own.observed.sum()), 'row')}"
        for own, family in zip(series.emissions, model.observations.values(), strict=True)
    ]
    if len(model.states) > 1:
        formulas = model.transitions
        if isinstance(formulas, str):
            lines.append(f"Transitions: {formulas}")
        else:
            lines += [f"Transition {i}->{j}: {formula}" for (i, j), formula in formulas.items()]
        lines += [f"Initial law: {model.initial}", _order(fit)]
    outcome = "Converged" if fit.converged else "NOT converged"
    if record.free.any():
        outcome += f" after {_count(len(record.history), 'round')} of {record.method.upper()}"
    tried, best, _, notes = fit._start_counts
    starts = "from one start" if tried == 1 else f"and {best} of {tried} starts reached the best"
    advice = " Try more, with starts=." if best == 1 < tried < 5 else ""
    return [*lines, f"{outcome}, {starts}.{advice}", *notes]


def _order(fit: FitData) -> str:
    series = fit._binding.series
    order = rising_means(series, series.predictors(fit._coefficients))
    states = ", ".join(map(str, fit.model.states))
    key = series.emissions[0].law.location_in_words
    if (order != np.arange(len(order))).any():
        return f"States: {states}, as the model or `start` has them, not by {key}."
    return f"States: {states}, in increasing order of {key}."


def _basis_hint(smooths: pd.DataFrame) -> list[str]:
    hint = "Where edf is near the number of coefficients, double k and see if the fit changes."
    return [hint] if smooths["note"].astype(str).str.startswith("k may").any() else []


def _boundary_hint(fit: FitData) -> list[str]:
    meanings = {
        "infinity": "At infinity, what a lambda penalises has dropped out of the model.",
        "zero": "At zero, the data need no penalty from that lambda.",
    }
    return [text for side, text in meanings.items() if side in fit.boundary.values()]


def _verdict(check: LaplaceCheck | None, converged: bool) -> str:
    if check is None:
        return (
            "Not checked. fit.summary(check=True) or fit.laplace_check() says whether these "
            "intervals can be trusted, and fit.sample() gives ones that don't depend on it."
        )
    if check.reliable:
        return f"Pareto k is {check.pareto_k:.2f}: it can be trusted."
    if converged and check.pareto_k < RELIABLE_K:
        return (
            f"Pareto k is {check.pareto_k:.2f}: it can be trusted for the parameters that are "
            "neither undetermined nor on a boundary."
        )
    return (
        f"The posterior is not close to Gaussian (Pareto k is {check.pareto_k:.2f}), so intervals "
        "may be off. Draw from it with fit.sample(), and pass the result to predict(posterior=...)."
    )
