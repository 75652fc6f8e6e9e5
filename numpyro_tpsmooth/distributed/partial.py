"""A fit that holds only some of the rows which it was fitted to, and its file."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partialmethod, wraps
from inspect import getmembers, isfunction, signature
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from numpyro_tpsmooth.distributed.objective import PARTIAL
from numpyro_tpsmooth.distributed.totals import ObjectiveAtMode, totals_of, with_totals
from numpyro_tpsmooth.errors import InputError, ModelWarning, warn
from numpyro_tpsmooth.likelihood.gradient import evaluate_series
from numpyro_tpsmooth.model.binding import bind_table
from numpyro_tpsmooth.model.priors import resolve_priors
from numpyro_tpsmooth.model.series import Series
from numpyro_tpsmooth.results.fit import Fit
from numpyro_tpsmooth.results.summary.summary import Description, counted
from numpyro_tpsmooth.storage import snapshot
from numpyro_tpsmooth.storage.snapshot import Snapshot


@dataclass(frozen=True, eq=False, repr=False)
class PartialFit(Fit):
    """Estimates, criteria and bands are of all the rows."""

    _all_rows: int
    _sample: pd.DataFrame
    """The few rows that a file holds, for the covariates' ranges and levels."""

    summary = partialmethod(Fit.summary, check=False)  # type: ignore[assignment]

    @property
    def _fitted_rows(self) -> int:
        return self._all_rows

    @property
    def numpyro_model(self) -> NoReturn:
        raise InputError(PARTIAL)

    def __reduce__(self) -> tuple[Any, ...]:
        return opened, (self._snapshot(),)

    def _snapshot(self) -> Snapshot:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)
            series = bind_table(self._layout, self._sample).series
        totals = totals_of(self._estimate) | {
            "rows": self._all_rows,
            "rho_covariance": self._rho_covariance,
            "concerns": self._concerns,
            "check": _check_value(series, self._coefficients),
        }
        own = super()._snapshot()
        return own._replace(frame=self._sample, found={**own.found, "totals": totals})

    def _description(self, level: float) -> Description:  # type: ignore[override]
        own, size = super()._description(level), counted(len(self._coefficients), "coefficient")
        states, rows = counted(len(self.model.states), "state"), counted(self._all_rows, "row")
        at_hand = f"the {self._rows:,} rows at hand"
        line = f"Fitted over several processes. Counts, and ranges over rows, are of {at_hand}."
        title = f"{own.title.partition(':')[0]}: {states}, {rows}, {size}"
        return own._replace(title=title, lines=[line, *own.lines])

    def _read(self, reader: Any, vectors: Any, lambdas: Any, pointwise: Any, *rest: Any) -> Any:  # type: ignore[override]
        if pointwise == "total":
            raise InputError(f"log_likelihood='total' is refused. {PARTIAL}")
        return super()._read(reader, vectors, lambdas, pointwise, *rest)


class OpenedFit(PartialFit):
    """From a file. What would silently be about its sample of rows warns, or is refused."""

    def sample(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(PARTIAL)

    laplace_check = sample

    def laplace(self, *args: Any, log_likelihood: Any = False, **kwargs: Any) -> Any:
        if log_likelihood or kwargs.get("posterior_predictive"):
            raise InputError(PARTIAL)
        return super().laplace(*args, log_likelihood=False, **kwargs)

    def _data_groups(self, *_: Any) -> dict[str, Any]:
        return {"observed_data": {}}


def _warning_without_data(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def checked(self: OpenedFit, *args: Any, **kwargs: Any) -> Any:
        given = signature(method).bind(self, *args, **kwargs).arguments.get("data")
        if given is None and self._rows < self._all_rows:
            warn(
                f"No table was given, so {method.__name__} is of the sample of {self._rows:,} rows "
                f"that the file holds, and not of all {self._all_rows:,}. Pass `data`."
            )
        return method(self, *args, **kwargs)

    return checked


for _name, _method in getmembers(Fit, isfunction):
    if not _name.startswith("_") and "data" in signature(_method).parameters:
        setattr(OpenedFit, _name, _warning_without_data(_method))


def opened(saved: Snapshot) -> Fit:
    binding, found, totals = snapshot.binding_of(saved), saved.found, saved.found["totals"]
    series, layout = binding.series, binding.series.layout
    if not np.isclose(_check_value(series, found["coefficients"]), totals["check"], 1e-8, 1e-4):
        raise InputError(f"The saved rows no longer give their likelihood. {snapshot.SAME_CODE}")
    objective = ObjectiveAtMode(series, layout.penalties, resolve_priors(layout), totals=totals)
    estimate = with_totals(snapshot.rebuilt_estimate(objective, found, snapshot.SAME_CODE), totals)
    starts = snapshot.start_counts(found)
    fit = OpenedFit(binding, objective, estimate, starts, totals["rows"], binding.frame)
    vars(fit).update(_rho_covariance=totals["rho_covariance"], _concerns=totals["concerns"])
    return fit


def _check_value(series: Series, coefficients: np.ndarray) -> float:
    """It vouches for the code that no file can hold. A sample may have impossible steps."""
    with np.errstate(all="ignore"):
        terms = evaluate_series(series, series.predictors(coefficients)).posterior.log_predictive
    return float(terms[np.isfinite(terms)].sum())
