"""The result of `efs`: a thin front, whose methods are the functions that `Fit` has too."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro import handlers

from numpyro_tpsmooth.autodiff.density import Density, inspect_model
from numpyro_tpsmooth.autodiff.objective import AutodiffObjective
from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.estimation.estimate import Estimate
from numpyro_tpsmooth.estimation.probes import matches_gradients
from numpyro_tpsmooth.posterior.draws import Reader
from numpyro_tpsmooth.results.checking.residuals import residuals
from numpyro_tpsmooth.results.inputs import with_columns
from numpyro_tpsmooth.results.own_model.captured import Captured
from numpyro_tpsmooth.results.own_model.periodic import periodic_prediction
from numpyro_tpsmooth.results.own_model.prediction import (
    chain_value,
    predictor_prediction,
    target_of,
)
from numpyro_tpsmooth.results.own_model.predictors import predictors_of
from numpyro_tpsmooth.results.own_model.runs import Call, Runs, call_model, compiled
from numpyro_tpsmooth.results.own_model.series import SiteSeries, chain_site
from numpyro_tpsmooth.results.own_model.values import SiteValue
from numpyro_tpsmooth.results.prediction.bands import Uncertainty
from numpyro_tpsmooth.results.prediction.contrasts import contrast, slopes
from numpyro_tpsmooth.results.prediction.covariates import column_names, named_terms, variables_of
from numpyro_tpsmooth.results.prediction.draws import draws
from numpyro_tpsmooth.results.prediction.means import mean_prediction
from numpyro_tpsmooth.results.prediction.predict import evaluate, predict, rows_of
from numpyro_tpsmooth.results.prediction.predictions import Prediction, Scope
from numpyro_tpsmooth.results.predictors import Predictors
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.results.simulation.simulate import state_column
from numpyro_tpsmooth.results.states.decoding import decode, state_paths, state_probs
from numpyro_tpsmooth.results.states.occupancy import occupancy
from numpyro_tpsmooth.results.summary.summary import Description, counted, outcome, summary
from numpyro_tpsmooth.results.summary.terms import UNDETERMINED, notes_of
from numpyro_tpsmooth.results.summary.variance_components import variance_components
from numpyro_tpsmooth.runtime.arguments import generator
from numpyro_tpsmooth.runtime.types import Posterior, Seed, Table
from numpyro_tpsmooth.storage.archive import FileName, refusing_damage
from numpyro_tpsmooth.storage.own_models import restore_estimate, write_estimate


@dataclass(frozen=True, eq=False, repr=False)
class EFSResult(Result):
    """What `efs` returns. States go by their positions, and the rows are the model's own."""

    _estimate: Estimate
    _model_density: Density
    _captured: Captured = field(init=False)

    predict = predict
    draws = draws
    contrast = contrast
    slopes = slopes
    summary = summary
    variance_components = variance_components
    decode = decode
    state_probs = state_probs
    state_paths = state_paths
    occupancy = occupancy
    residuals = residuals

    def __post_init__(self) -> None:
        object.__setattr__(self, "_captured", Captured(self._model_density, self._estimate))

    def simulate(
        self,
        data: Table | None = None,
        *,
        seed: Seed = None,
        posterior: Posterior | None = None,
        state: str = "state",
        site: str | None = None,
    ) -> pd.DataFrame:
        """The design's table, with new states and observations from a `HiddenMarkov` site.

        The site's distribution is the one that the model makes of the data. So where it reads
        earlier observations, those are the observed ones, and not the simulated ones.

        Parameters
        ----------
        data
            Only a `Fit` takes another table.
        seed, posterior, state
            As for `Fit.simulate`.
        site
            In a model with several hidden chains, the name of the one that is meant.
        """
        series, rng, designs = (
            self._hidden_series(data, site),
            generator(seed),
            self._predictors.designs.values(),
        )
        states, values = series.draw(rng.choice(self._vectors(posterior, None)), rng)
        if lagged := sorted({name for design in designs for name, _ in design.lags} & {*values}):
            warn(
                f"The lags of {lagged} are the observed ones, so these are draws one step ahead "
                "and no autoregression. Fit.simulate, of a tps.HMM, feeds back its own."
            )
        used = {*values, *(name for design in designs for name in design.covariates)}
        return with_columns(
            series.frame.copy(), values | {state_column(series.frame, used, state): states}
        )

    def save(self, path: FileName) -> None:
        """Write the estimates to one file, for `load(path, model=..., args=...)`.

        The file holds neither the model nor its data. `load` checks that they are the same.

        Parameters
        ----------
        path
            Such as "own.tps". A file that is there already is replaced, or on failure left whole.
        """
        write_estimate(path, self._estimate, self._labels, self.estimates)

    def __reduce__(self) -> tuple[Any, ...]:
        """Compiled programs can't be pickled."""
        return type(self), (self._estimate, self._model_density)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"<EFSResult: log-likelihood {self.log_likelihood:.2f}, edf {self.edf:.2f}, {state}>"

    @property
    def estimates(self) -> dict[str, np.ndarray]:
        return {name: np.array(self._site_values[name]) for name in self._density.positions}

    @property
    def numpyro_model(self) -> Callable[[], Any]:
        values = {
            name: np.where(which < 0, own, self._estimate.record.lambdas[which])
            for name, (which, own) in self._density.lambda_sites.items()
        }
        return handlers.substitute(self._density.model, values)

    @property
    def _rows(self) -> int:
        return self._density.rows

    @property
    def _density(self) -> Density:
        return self._model_density

    @property
    def _runs(self) -> Runs:
        self._captured.check()
        return self._unchecked_runs

    @cached_property
    def _unchecked_runs(self) -> Runs:
        return Runs(self._density, self._coefficients, self._estimate.record.lambdas)

    @cached_property
    def _site_values(self) -> dict[str, np.ndarray]:
        def values(vector: Any, lambdas: Any) -> dict[str, Any]:
            trace = self._density.evaluate(vector, lambdas).trace
            return {name: trace[name]["value"] for name in self._density.positions}

        return compiled(values)(self._coefficients, self._estimate.record.lambdas)

    def _unconstrained(self, draws: np.ndarray) -> np.ndarray:
        ends = np.cumsum([value.size for value in self.estimates.values()])[:-1]
        sites = zip(self.estimates.items(), np.split(draws, ends, axis=1), strict=True)
        vectors = self._inverse({name: x.reshape(-1, *value.shape) for (name, value), x in sites})
        if not np.isfinite(vectors).all():
            raise InputError(
                "`posterior` has draws on or outside the boundary of a site's support."
            )
        return vectors

    @cached_property
    def _inverse(self) -> Callable[..., np.ndarray]:
        return compiled(jax.vmap(self._density.vector_of))

    @cached_property
    def _predictors(self) -> Predictors:
        return predictors_of(self._runs)

    @property
    def _state_labels(self) -> Sequence[Any]:
        return range(max(self._runs.outline.chains.values(), default=0))

    def _hidden_series(self, data: Table | None, site: str | None) -> SiteSeries:
        if data is not None:
            raise InputError(
                "A NumPyro model takes its observations as arguments, so this method has no "
                "`data`. Leave it out. For other data, give the model's sites their estimates with "
                "numpyro.handlers.substitute(model, result.estimates), and run it."
            )
        return self._series(chain_site(self._runs, site))

    @cached_property
    def _series(self) -> Callable[[str], SiteSeries]:
        _, args, kwargs = getattr(self._density.model, "args", (None, (), {}))
        tables = [call.design.table for call in self._runs.outline.calls]
        tables += [x for x in (*args, *kwargs.values()) if isinstance(x, pd.DataFrame)]
        tables += [x.to_frame() for x in (*args, *kwargs.values()) if isinstance(x, pd.Series)]
        return cache(partial(SiteSeries.of, self._runs, tables=tables))

    def _target(self, what: str) -> SiteValue | Call | None:
        return self._targets(self._runs, what)

    @cached_property
    def _targets(self) -> Callable[[Runs, str], SiteValue | Call | None]:
        """Kept, with the programs that they have compiled."""
        return cache(target_of)

    @cached_property
    def _stationary(self) -> SiteValue:
        """Of the chain, whatever the model's own sites are called."""
        return chain_value(self._runs, "stationary")

    def _reader(self, follow_states: bool, replicate: bool | str) -> Reader:
        self._captured.check()
        return super()._reader(follow_states, replicate)

    def _scope(self, what: str, exclude: Any) -> Scope:
        target = self._target(str(what))
        calls = self._runs.outline.calls
        if target is not None:
            calls = [target] if isinstance(target, Call) else target.calls
        return Scope(
            [call.group for call in calls], named_terms(self._predictors, exclude, "exclude")
        )

    def _prediction(
        self, what: str, data: Table | None, scope: Scope, **options: Any
    ) -> Prediction:
        if options.get("gap") is not None:
            raise InputError(
                "`gap` is for a tps.HMM. Give transition_matrix the gap, in a deterministic site."
            )
        if (target := self._target(what)) is None:
            needed = column_names(variables_of(self._predictors.recipes, *scope))
            return mean_prediction(
                self._hidden_series(data, None), self._coefficients, needed, scope
            )
        if what == "periodic" and isinstance(target, SiteValue) and target.key_names:
            return periodic_prediction(self, (target, self._stationary), data, scope, **options)
        rows = rows_of(self, scope, data)
        if isinstance(target, Call):
            return predictor_prediction(target, rows)
        if data is None and not target.by_row:
            rows = rows_of(self, scope, None, every_row=True)
        return target.prediction(rows, fitted=data is None and not scope.excluded)

    @cached_property
    def _concerns(self) -> list[str]:
        """The warnings that the fit gave."""
        messages, objective, mode = (
            self._estimate.concerns(self._labels),
            self._estimate.objective,
            self._estimate.point.mode,
        )
        vector = mode.position.vector
        hessian = -mode.information.part(np.arange(len(vector)))
        # JAX differentiates a user's own derivative rule as it is written, right or wrong.
        if self.converged and not matches_gradients(
            hessian, vector, lambda x: objective.value_and_gradient(x)[1]
        ):
            messages.append(
                "The model's second derivatives don't match the change in its gradient, so the "
                "lambdas, `edf`, `reml` and intervals can't be trusted. The usual causes are a "
                "custom_vjp or custom_jvp whose rule can't itself be differentiated, a "
                "stop_gradient, or a kink at the mode. Use custom_jvp, and have its rule call the "
                "decorated function."
            )
        return messages

    def _description(self, level: float) -> Description:
        chains, parts = self._runs.outline.chains, []
        for name in (x for x in self._density.positions if x not in self._predictors.sites):
            prediction = self._prediction(name, None, Scope([], set()))
            blocks, _ = prediction.split(np.zeros(1, int))
            results, reach = evaluate(self, prediction.curves, blocks, 1, Uncertainty(self, level))
            labels = [name + (str(list(x.keys)) if x.keys else "") for x in prediction.curves]
            columns = {key: values[:, 0] for key, values in results.items()}
            parts.append(
                pd.DataFrame({"parameter": labels, **columns, "note": np.ravel(notes_of(reach))})
            )
        table = (
            pd.concat(parts, ignore_index=True)
            if parts
            else pd.DataFrame(columns=["parameter", "estimate", "lower", "upper", "note"])
        )
        table.loc[table["note"] == UNDETERMINED, "estimate"] = np.nan
        lines = [f"{call.group.name}: {call.design.formula}" for call in self._runs.outline.calls]
        lines += [f"{name}: {counted(states, 'hidden state')}" for name, states in chains.items()]
        return Description(
            f"NumPyro model: {counted(self._rows, 'row')}, "
            + counted(len(self._coefficients), "coefficient"),
            [*lines, f"{outcome(self)}."],
            {"parameters": ("Other latent sites", table)},
            self._rows * max(chains.values(), default=1),
        )


def restored(
    path: FileName,
    saved: Mapping[str, Any],
    model: Any,
    args: Any,
    kwargs: Mapping[str, Any] | None,
) -> EFSResult:
    """From what `save` wrote, and the model and arguments that `efs` was given."""
    if not callable(model) or not isinstance(args, tuple | list):
        raise InputError(
            "The file is of a NumPyro model, and holds no code or data. Pass them as efs had them: "
            "load(path, model=model, args=(y,)), with kwargs={...} for any that went by name."
        )
    called = partial(call_model, model, tuple(args), dict(kwargs or {}))
    try:
        density = inspect_model(called, saved["estimates"]).density
    except (InputError, TypeError) as error:
        raise InputError(
            f"This model with these `args` isn't the one that was saved, whose latent sites are "
            f"{list(saved['estimates'])}. Running it gave: {error}"
        ) from error
    with refusing_damage(path):
        estimate = restore_estimate(AutodiffObjective(density), saved, list(density.positions))
    return EFSResult(estimate, density)
