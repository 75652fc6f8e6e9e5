"""What a formula-level fit holds, for the functions of this package to work on."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.estimation.estimate import Estimate
from numpyro_tpsmooth.fitting.candidates import StartCounts
from numpyro_tpsmooth.fitting.ending import concerns
from numpyro_tpsmooth.fitting.max_dwell import max_dwell_concerns
from numpyro_tpsmooth.fitting.rare import rare_transitions, rarity_concerns, unexpected, unused
from numpyro_tpsmooth.likelihood.objective import SeriesObjective
from numpyro_tpsmooth.markov.forward_backward import Chain
from numpyro_tpsmooth.model.binding import Binding, bind_table
from numpyro_tpsmooth.model.blanks import optional_rows
from numpyro_tpsmooth.model.emissions import Emission
from numpyro_tpsmooth.model.layout import Layout
from numpyro_tpsmooth.model.predictors import Eta, stack
from numpyro_tpsmooth.model.reading import check_series, table_for
from numpyro_tpsmooth.model.series import Series
from numpyro_tpsmooth.model.specification import Specification, check_observed
from numpyro_tpsmooth.posterior.arviz_adapter import Axis, Variable
from numpyro_tpsmooth.posterior.diagnostics import improper_concerns
from numpyro_tpsmooth.results.hidden_series import HiddenSeries
from numpyro_tpsmooth.results.inputs import table_of, with_columns
from numpyro_tpsmooth.results.law_means import law_means
from numpyro_tpsmooth.results.posterior_groups import (
    by_row,
    loo_replicates,
    observed_columns,
    responses,
    site_axes,
)
from numpyro_tpsmooth.results.predictors import Predictors
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.runtime.progress import Progress
from numpyro_tpsmooth.runtime.threads import IMPORTING
from numpyro_tpsmooth.runtime.types import Table

# What needs NumPyro is imported when it is first asked for.
if TYPE_CHECKING:
    from numpyro_tpsmooth.autodiff.density import Density
    from numpyro_tpsmooth.model.numpyro_model import NumPyroModel
    from numpyro_tpsmooth.posterior.draws import Draws, Reader


@dataclass(frozen=True, eq=False, repr=False)
class FitData(Result):
    _binding: Binding
    _objective: SeriesObjective
    _estimate: Estimate
    _start_counts: StartCounts

    def __repr__(self) -> str:
        return (
            f"<Fit: {len(self.model.states)} states, {self._rows} rows, log-likelihood "
            f"{self.log_likelihood:.2f}, edf {self.edf:.2f}, "
            f"{'converged' if self.converged else 'NOT converged'}>"
        )

    @property
    def model(self) -> Specification:
        """The `HMM` that was fitted."""
        return self._layout.model

    @property
    def estimates(self) -> dict[str, np.ndarray]:
        return {name: self._coefficients[at] for name, (_, at) in self._layout.sites.items()}

    @property
    def numpyro_model(self) -> "NumPyroModel":
        return self._on_bound_table()

    def _on_bound_table(self) -> "NumPyroModel":
        with IMPORTING:
            from numpyro_tpsmooth.model.numpyro_model import NumPyroModel

        return NumPyroModel(self._binding.series, self._objective.priors, self.lambdas.to_dict())

    @abstractmethod
    def predictive_check(self, *args: Any, **kwargs: Any) -> Any: ...

    @property
    def _layout(self) -> Layout:
        return self._binding.series.layout

    @property
    def _rows(self) -> int:
        return self._binding.series.rows

    @cached_property
    def _predictors(self) -> Predictors:
        layout, frame = self._layout, self._binding.frame
        return Predictors(
            layout.groups,
            self._binding.designs,
            lambda _: frame,
            layout.model.track,
            layout.sites,
            layout.ties,
            partial(table_for, layout.model, fitted=frame.columns),
            partial(optional_rows, layout.model, layout.laws),
            layout.kind,
        )

    def _hidden_series(self, data: Table | None, site: str | None) -> HiddenSeries:
        if site is not None:
            raise InputError("`site` picks a chain of a NumPyro model. An HMM has only the one.")
        return BoundSeries.of(bound(self, data), self._coefficients)

    @cached_property
    def _density(self) -> "Density":
        with IMPORTING:
            from numpyro_tpsmooth.likelihood.distinct_rows import on_distinct_rows
            from numpyro_tpsmooth.model.numpyro_model import density_of

        return density_of(on_distinct_rows(self._on_bound_table(), self._estimate))

    @cached_property
    def _concerns(self) -> list[str]:
        """The warnings that the fit gave."""
        objective, vector = self._objective, self._estimate.record.vector
        found = concerns(objective, self._estimate)
        if self.converged:
            found += self._start_counts.warnings
            found += max_dwell_concerns(objective, vector, lambda: self._laplace.root)
        return found

    @property
    def _labels(self) -> list[str]:
        return self._layout.coefficient_labels

    @property
    def _state_labels(self) -> Sequence[Any]:
        return self.model.states

    @property
    def _improper(self) -> list[str]:
        rare = rare_transitions(self._objective, self._estimate)
        undetermined, held = self._flat_labels
        others = [x for x in held if not x.startswith(tuple(f"{label}:" for label in rare))]
        on_boundary = len(others) < len(held)
        return rarity_concerns(rare, on_boundary) + improper_concerns(undetermined, others)

    @property
    def _flat_labels(self) -> tuple[list[str], list[str]]:
        undetermined, on_boundary = super()._flat_labels
        undetermined = [x for x in undetermined if not x.startswith(unused(self._binding.series))]
        return undetermined, unexpected(self._layout, on_boundary)

    @cached_property
    def _axes(self) -> Mapping[str, tuple[Axis, ...]]:
        return site_axes(self._binding.series, self._coefficients)

    def _reader(self, follow_states: bool, replicate: bool | str) -> "Reader":
        if replicate:
            check_observed(self.model, "`posterior_predictive`")
        if replicate == "loo" and self.model.exact:
            raise InputError(
                "posterior_predictive='loo' draws a row's state anew, but with `exact` the state "
                "sets the row's time. Use posterior_predictive=True."
            )
        with IMPORTING:
            from numpyro_tpsmooth.posterior.draws import Reader

        mode, lambdas = self._coefficients, self._estimate.record.lambdas
        order, loo = self._binding.tracks.order, replicate == "loo"
        return Reader(self._density, mode, lambdas, self._axes, order, follow_states, loo=loo)

    def _data_groups(
        self, found: "Draws", vectors: np.ndarray, replicate: bool | str, seed: int, progress: bool
    ) -> Mapping[str, dict[str, Variable]]:
        if replicate == "loo":
            (states,) = found.states.values()
            observed = observed_columns(self._binding)
            replicates = loo_replicates(self._binding, vectors, states, seed, progress)
        else:
            observed = responses(self._layout, self._binding.frame)
            replicates = self._replicates(vectors, seed, progress) if replicate else {}
        return {"observed_data": by_row(observed), "posterior_predictive": by_row(replicates)}

    def _replicates(self, vectors: np.ndarray, seed: int, progress: bool) -> dict[str, np.ndarray]:
        """The tables that a predictive check would see, one for each draw."""
        rows, tables = vectors.reshape(-1, vectors.shape[-1]), []
        draws = {name: rows[:, at] for name, (_, at) in self._layout.sites.items()}
        with Progress("Simulating", "draw", progress, len(rows) + 1) as bar:

            def keep(table: pd.DataFrame) -> float:
                tables.append(responses(self._layout, table))
                bar.advance()
                return 0.0

            # A stream of its own, so that the simulations owe nothing to the draws' noise.
            rng = np.random.default_rng([seed, 1])
            self.predictive_check(keep, draws=len(rows), seed=rng, posterior=draws)
        return {
            name: np.reshape(
                [table[name] for table in tables[-len(rows) :]], (*vectors.shape[:2], -1)
            )
            for name in tables[0]
        }


def bound(fit: FitData, data: Table | None) -> Binding:
    """The fitted table, or another one, which may lack the column of known states."""
    if data is None:
        return fit._binding
    frame, known = table_of(fit, data), fit.model.known_states
    if known is not None and known not in frame.columns and fit.model.observations:
        frame = with_columns(frame, {known: np.nan})
    binding = bind_table(fit._layout, frame)
    check_series(fit.model, frame)
    return binding


@dataclass(frozen=True, eq=False)
class BoundSeries(HiddenSeries):
    series: Series
    mode: np.ndarray
    undefined: Mapping[str, np.ndarray]
    """For each predictor, the table's rows that lack its lags or covariates."""

    @classmethod
    def of(cls, binding: Binding, mode: np.ndarray) -> "BoundSeries":
        series, model = binding.series, binding.series.layout.model
        states = pd.Index(list(model.states), name="state")
        groups, designs = series.layout.groups, binding.designs
        undefined = {x: designs[group.formula].undefined for group in groups for x in group.labels}
        shared = binding.frame, binding.tracks, states, model.time, series.allowed
        return cls(*shared, series, mode, undefined)

    def chain(self, coefficients: np.ndarray) -> Chain:
        return self.series.chain(self.series.predictors(coefficients))

    @property
    def observations(self) -> tuple[Sequence[Emission], Eta]:
        check_observed(self.series.layout.model, "A residual, or a figure of the variables,")
        return self.series.emissions, self.series.predictors(self.mode)

    def state_means(self, coefficients: np.ndarray) -> Mapping[str, np.ndarray]:
        eta, means = self.series.predictors(coefficients), {}
        for emission in self.series.emissions:
            states = range(len(self.states))
            by_state = [
                law_means(emission.law, emission.arguments(eta, j), emission.y) for j in states
            ]
            lacking = [self.undefined[x] for j in states for x in emission.labels(j)]
            known = ~np.any([np.zeros(self.series.rows, bool), *lacking], axis=0)[self.tracks.order]
            for name in by_state[0]:
                means[name] = np.stack([np.where(known, own[name], np.nan) for own in by_state])
        return means

    def expected_time(self, coefficients: np.ndarray) -> np.ndarray:
        series, eta = self.series, self.series.predictors(coefficients)
        posterior = self.state_posterior(series.chain(eta))
        return series.transitions.expected_time(stack(eta, series.layout.transitions), posterior)
