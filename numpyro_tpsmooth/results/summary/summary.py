"""A fit on one page."""

from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import pandas as pd

from numpyro_tpsmooth.posterior.laplace import RELIABLE_K, LaplaceCheck
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.results.summary import terms
from numpyro_tpsmooth.results.summary.rendering import Section, as_html, as_text
from numpyro_tpsmooth.runtime.arguments import check_level

_QUICK_CHECK = 8_000
"""Rows times states, up to which the Laplace check's gradients take a few seconds at most."""

_KEYS = {
    "parameters": ["variable", "parameter", "state"],
    "transitions": ["from_state", "to_state"],
    "initial": ["state"],
}

_checks: WeakKeyDictionary[Result, LaplaceCheck] = WeakKeyDictionary()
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
        The observation distributions' parameters, with intervals for those that are constant. For
        `efs`, the latent sites that are no predictor's coefficients.
    transitions
        Likewise for the transition probabilities or, in a model with `time`, the rates.
    initial
        The initial distribution, if it is estimated.
    coefficients
        The parametric coefficients on the link scale, with Wald's intervals and p-values.
    smooths
        Each smooth's number of coefficients and effective degrees of freedom, and a test that it is
        zero: its `statistic`, `df` and `p_value`.
    factors
        Such a test of each factor, or other parametric term of several columns. Then one of each
        term, smooth or not, over all the transitions or states that have it: there `predictor` is
        "transitions", or a parameter such as "step.mean".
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
    factors: pd.DataFrame
    _sections: tuple[Section, ...]

    def __repr__(self) -> str:
        return as_text(self._sections)

    def _repr_html_(self) -> str:
        return as_html(self._sections)


class Description(NamedTuple):
    """The part of a summary that each level writes for itself."""

    title: str
    lines: list[str]
    tables: dict[str, tuple[str, pd.DataFrame]]
    """Of `parameters`, `transitions` and `initial`, those that it has, with their headings."""
    size: int
    """Rows times states, and times any `max_dwell`."""


def summary(self: Result, level: float = 0.95, *, check: bool | None = None) -> Summary:
    """The criteria, the estimates and all that needs a look.

    Parameters
    ----------
    level
        Of the intervals. They are Laplace's, and take the lambdas as known, as mgcv's summary does.
    check
        Whether to run `laplace_check`. By default it is run if the model is small.
    """
    level = check_level(level)
    description = self._description(level)
    if check is None:
        small = description.size <= _QUICK_CHECK
        check = small and 0 < len(self._coefficients) <= 500 and self.converged
    if check and self not in _checks:
        _checks[self] = self.laplace_check()
    checked = _checks[self] if check else None
    names = ["log_likelihood", "reml", "edf", "aic", "bic"]
    tests = terms.term_tests(self)
    factors, joint = terms.factor_tables(self, tests)
    parts = {
        "criteria": pd.DataFrame({name: [getattr(self, name)] for name in names}),
        **{
            name: pd.DataFrame(columns=[*keys, "estimate", "lower", "upper", "note"])
            for name, keys in _KEYS.items()
        },
        **{name: table for name, (_, table) in description.tables.items()},
        "coefficients": terms.coefficient_table(self, level),
        "smooths": terms.smooth_table(self, tests),
        "factors": factors,
        "joint": joint,
        "lambdas": terms.lambda_table(self),
    }
    intervals = f"with {100 * level:g}% intervals"
    titles = {
        "criteria": "Criteria",
        **{name: f"{title}, {intervals}" for name, (title, _) in description.tables.items()},
        "coefficients": "Parametric coefficients, on the link scale",
        "factors": "Parametric terms",
        "smooths": "Smooth terms",
        "joint": "Each term over all the transitions or states that have it",
        "lambdas": "Smoothing parameters",
    }
    hints = {"smooths": _basis_hint(parts["smooths"]), "lambdas": _boundary_hint(self)}
    sections = [Section(description.title, description.lines)]
    sections += [Section("Warnings", self._concerns)] if self._concerns else []
    sections += [
        Section(titles[name], hints.get(name, ()), table.copy(), name.replace("joint", "factors"))
        for name in titles
        if len(table := parts[name])
    ]
    if len(self._coefficients):
        sections.append(Section("Laplace approximation", [_verdict(checked, self.converged)]))
    parts["factors"] = pd.concat([factors, parts.pop("joint")], ignore_index=True)
    return Summary(**parts, laplace_check=checked, _sections=tuple(sections))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def outcome(fit: Result) -> str:
    record = fit._estimate.record
    text = "Converged" if fit.converged else "NOT converged"
    if record.free.any():
        text += f" after {counted(len(record.history), 'round')} of {record.method.upper()}"
    return text


def _basis_hint(smooths: pd.DataFrame) -> list[str]:
    hint = "Where edf is near the number of coefficients, double k and see if the fit changes."
    return [hint] if smooths["note"].astype(str).str.startswith("k may").any() else []


def _boundary_hint(fit: Result) -> list[str]:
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
