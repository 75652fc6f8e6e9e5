"""Starts of a pilot model whose observation parameters have covariates.

A covariate's effect can be larger than the distance between the states. So the states are formed
on the residuals of a one-state fit, as well as on the raw data, and EM then fits all the terms
with their lambdas. The best optimum is improved by exchanges, until none helps.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, combinations, cycle, islice

import numpy as np
import pandas as pd

from numpyro_tpsmooth.estimation.objective import Vector
from numpyro_tpsmooth.fitting.degeneracy import collapses
from numpyro_tpsmooth.fitting.pilot import exchanges
from numpyro_tpsmooth.fitting.pilot.complete_data import FLEXIBLE, CompleteData, Regressions
from numpyro_tpsmooth.fitting.pilot.constant_pilot import nearest_states
from numpyro_tpsmooth.fitting.pilot.em import (
    Iterate,
    about_offsets,
    expected_counts,
    quick_estimates,
    regression_steps,
    transition_predictors,
    with_known_states,
)
from numpyro_tpsmooth.fitting.pilot.groups import Groups, find_groups
from numpyro_tpsmooth.fitting.pilot.guesses import (
    features_of,
    further_variables,
    guesses,
    guesses_by_effects,
    regressions_of,
    soft,
)
from numpyro_tpsmooth.fitting.pilot.optima import MARGIN, Optima, Optimum, same_states
from numpyro_tpsmooth.fitting.pilot.unwrapping import unwrapped
from numpyro_tpsmooth.fitting.projection import project
from numpyro_tpsmooth.formula import Term
from numpyro_tpsmooth.likelihood.objective import SeriesObjective

_STEPS = 40
_SETTLED = 0.1
"""A gain from one EM step at which a start has ended."""
_PATIENCE = 12
"""A start is given up if this many steps at its present pace would not reach the best."""
_PASSES = 5


@dataclass
class RegressionPilot:
    pilot: SeriesObjective
    optima: Optima
    rng: np.random.Generator
    table: pd.DataFrame
    """The covariates, in the pilot's rows."""
    impossible: Vector | None = None
    _losses: dict[str, exchanges.Losses] = field(default_factory=dict)
    """For each factor, what the cheapest exchange of states within one level would lose."""
    _iterates: dict[int, Iterate] = field(default_factory=dict)

    def has_settled(self) -> bool:
        series = self.pilot.series
        least = 2 * series.states + further_variables(series)
        # Starts seldom agree in every group. Exchanges within the groups then do more than starts.
        curves = [term for term in self._own_terms if term.smooth and not term.random]
        enough = bool(self._groups) and not curves and self.optima.tried > least
        return enough or self.optima.has_settled(least)

    def from_values(self, given: Mapping[str, float]) -> None:
        """The values are typical ones, with the one-state fit's effects about them, or without."""
        series = self.pilot.series
        if series.states == 1:
            self._run(self._pooled, np.ones((1, series.rows)))
        for base in (self._stiff, self._pooled) if given else ():
            shifts = {
                label: given[label] - x.mean() for label, x in base.eta.items() if label in given
            }
            moved = {label: x + shifts.get(label, 0.0) for label, x in base.eta.items()}
            now = self._model.closest_to(moved, {})._replace(lambdas=base.lambdas)
            self._run(now, nearest_states(np.sum(now.log_probs, axis=0)), base is self._stiff)

    def from_fit(self, coefficients: Vector, weights: np.ndarray) -> None:
        self._run(self._model.at(coefficients, self._constants.lambdas), weights)

    def from_guesses(self, given: Mapping[str, float]) -> Iterator[None]:
        series = self.pilot.series
        states, further = series.states, further_variables(series)
        on_residuals = guesses(self._residuals, states, further, self.rng)
        on_data = guesses(features_of(series), states, further, self.rng)
        by_effects = guesses_by_effects(series, self._residuals, self.rng)
        orders = cycle(self.optima.labelling.distinct_orders)
        for source in cycle([on_residuals, by_effects, on_data, on_residuals]):
            weights = soft(next(source), states)[next(orders)]
            stiff = source is on_data
            self._run(self._stiff if stiff else self._pooled, weights, stiff)
            yield

    def improve(self, thorough: bool) -> Mapping[str, exchanges.Losses]:
        """Exchanges on the best optima in turn, until two of them lead to the same."""
        optima, done = self.optima, list[Optimum]()
        losses: Mapping[str, exchanges.Losses] = {}
        for _ in range(max(optima.tried // 4, 3) if self.pilot.series.states > 1 else 0):
            fresh = (
                x for x, n in optima.distinct() if n and not any(optima.are_one(x, y) for y in done)
            )
            if (begin := next(fresh, None)) is None:
                break
            best = optima.best
            done += [begin, end := self._improved(begin, [])]
            # Each may be right in groups where the other is wrong.
            if len(done) > 2 and self._groups and not optima.are_one(best, end):
                done.append(
                    end := self._improved(optima.best, [best.smoothed_probs, end.smoothed_probs])
                )
            losses = dict(self._losses) if end is optima.best else losses
            if optima.distinct()[0][1] > 1 or not thorough:
                break
        return losses

    def _improved(self, optimum: Optimum, others: list[np.ndarray]) -> Optimum:
        now = before = self._iterates[id(optimum)]
        for groups in self._groups if others else ():
            mixed = (
                exchanges.aligned(other, now.smoothed_probs, groups.levels) for other in others
            )
            now = self._by_group(now, groups, mixed)
        for _ in range(0 if others and now is before else _PASSES):
            earlier, now = now, self._after_exchanges(now)
            if now.value < earlier.value + 0.5:
                break
        if now is before:
            return optimum
        self.optima.replace(optimum, end := self._optimum(now))
        return end

    def _run(self, now: Regressions, weights: np.ndarray, stiff: bool = False) -> None:
        """One start. If it is `stiff`, the states form before the lambdas move."""
        self.optima.tried += 1
        if stiff and len(now.lambdas):
            nothing = np.zeros(len(now.coefficients), bool)
            *_, formed = islice(regression_steps(self._model, now, weights, held=nothing), 4)
            now, weights = formed.regressions, formed.smoothed_probs
        trail, end = [], None
        for iterate in self._steps(self._unwrapped(now, weights), weights, self.optima.behind):
            if self.pilot.series.states > 1 and (
                end := self.optima.reached_from(iterate.smoothed_probs)
            ):
                break
            trail = [iterate.smoothed_probs]
        if np.isfinite(iterate.value):
            self.optima.add(end or self._optimum(iterate), trail)
        else:
            self.impossible = iterate.regressions.coefficients

    def _steps(
        self,
        now: Regressions,
        weights: np.ndarray,
        behind: Callable[[float], float],
        counts: np.ndarray | None = None,
    ) -> Iterator[Iterate]:
        """EM, until it settles, collapses or can't catch up."""
        before = -np.inf
        for step, iterate in enumerate(
            islice(regression_steps(self._model, now, weights, counts), _STEPS)
        ):
            value = iterate.value + self._credit(iterate)
            yield iterate._replace(value=value)
            if not abs(value - before) > max(_SETTLED, behind(value) / _PATIENCE):
                return
            # Deep in a collapse the Hessian overflows, and the fit would fail without naming it.
            if step % 2 and collapses(self.pilot.series, iterate.evaluation):
                return
            before = value

    def _credit(self, iterate: Iterate) -> float:
        return sum(groups.credit(iterate.regressions.coefficients) for groups in self._groups)

    def _after_exchanges(self, now: Iterate) -> Iterate:
        series = self.pilot.series
        for order in self.optima.labelling.distinct_orders[1:24]:
            now = self._better(now, now.smoothed_probs[order] + 1e-3)
        for groups in self._groups:
            levels, features = groups.levels, np.hstack(self._residuals)
            proposals = [exchanges.splits_within(now, levels, features, self.rng)] + [
                exchanges.crossings_within(now, levels, x, self.rng)
                for x in self._numbers(groups.covariates)
            ]
            some = chain.from_iterable(islice(each, series.states + 1) for each in proposals)
            now = self._by_group(now, groups, some)
            if self._own_terms:
                now = self._by_group(now, groups, exchanges.swaps(now))
                # A reference level has no coefficients of its own.
                for level in np.setdiff1d(groups.levels, groups.owners)[:1]:
                    for pair in combinations(range(series.states), 2):
                        swapped = exchanges.exchanged(
                            now.smoothed_probs, *pair, groups.levels == level
                        )
                        now = self._better(now, swapped)
        if self._own_terms:
            now = self._better(now, exchanges.by_neighbours(self._model, now))
            surfaces = {term.covariates for term in self._own_terms if term.smooth}
            spaces = [x for x in map(self._numbers, sorted(surfaces)) if len(x) > 1]
            regions = (exchanges.in_regions(now, np.column_stack(x)) for x in spaces)
            for weights in chain(*regions, exchanges.at_crossings(now, self._smoothed_covariates)):
                if (better := self._better(now, weights)) is not now:
                    return better
        return now

    def _by_group(self, now: Iterate, groups: Groups, proposals: Iterator[np.ndarray]) -> Iterate:
        mixed = exchanges.best_by_group(self._model, now, groups, proposals)
        self._losses[groups.name] = mixed.losses
        if np.array_equal(mixed.weights, now.smoothed_probs):
            return now
        return self._better(now, mixed.weights, mixed.regressions)

    def _better(
        self, now: Iterate, weights: np.ndarray, start: Regressions | None = None
    ) -> Iterate:
        """Where EM leads from other weights, if that is higher."""
        start = self._unwrapped(start or now.regressions, weights)
        counts = expected_counts(now.evaluation)
        for trial in self._steps(start, weights, lambda value: now.value - value, counts):
            back = same_states(self.optima.labelling, trial.smoothed_probs, now.smoothed_probs)
            if back and trial.value < now.value:
                return now
        if collapses(self.pilot.series, trial.evaluation) or not np.isfinite(trial.value):
            return now
        if collapses(self.pilot.series, now.evaluation):
            return trial
        if trial.value < now.value - MARGIN:
            return now
        if not back:
            self.optima.others.append(self._optimum(min(now, trial, key=lambda x: x.value)))
        return trial if trial.value > now.value else now

    def _optimum(self, iterate: Iterate) -> Optimum:
        series, now = self.pilot.series, iterate.regressions
        moves = transition_predictors(series, iterate.evaluation)
        coefficients = now.coefficients + project(series, moves, len(now.coefficients))
        sound = not collapses(series, iterate.evaluation)
        optimum = Optimum(
            coefficients,
            now.lambdas,
            iterate.value,
            iterate.smoothed_probs,
            sound,
            self._credit(iterate),
        )
        self._iterates[id(optimum)] = iterate
        return optimum

    def _unwrapped(self, now: Regressions, weights: np.ndarray) -> Regressions:
        """With each angle's mean started afresh, if that suits these weights better."""
        series, targets, by_label = self.pilot.series, dict(now.eta), {}
        weights = with_known_states(series, weights)
        for emission in (e for e in series.emissions if e.law.angular):
            for labels, terms, offset, _ in regressions_of(series, emission):
                shift = 0.0 if offset is None else offset
                covariates = self._numbers([name for term in terms for name in term.covariates])
                read = {name for term in terms for name in term.covariates}
                groups = [x.levels for x in self._groups if x.name in read]
                for sources, own in zip(emission.sources, weights, strict=True):
                    if sources[0] in labels:
                        by_label[str(sources[0])] = own = own * emission.observed
                        angles = unwrapped(emission.y[:, 0] - shift, own, covariates, groups)
                        targets[str(sources[0])] = shift + angles
        if not by_label:
            return now
        other = self._model.closest_to(targets, by_label)
        other = other._replace(lambdas=np.minimum(now.lambdas, 100 * other.lambdas))
        return max(now, other, key=lambda x: np.sum(weights * np.sum(x.log_probs, axis=0)))

    @cached_property
    def _model(self) -> CompleteData:
        return CompleteData(self.pilot)

    @cached_property
    def _constants(self) -> Regressions:
        series = self.pilot.series
        # The covariates' effects can spread all the rows wider than the family reaches.
        lead = features_of(series)[0][:, 0]
        low, high = np.quantile(lead, [0.25, 0.75])
        middle = (low <= lead) & (lead <= high) | series.emissions[0].law.discrete
        values = quick_estimates(series, np.tile(middle + 1e-6, (series.states, 1)), {})
        return self._model.closest_to(about_offsets(series, values), {})

    @cached_property
    def _stiff(self) -> Regressions:
        """Where the states lie far apart, flexible terms would only let them wander."""
        return self._constants._replace(lambdas=10 * self._constants.lambdas / FLEXIBLE)

    @cached_property
    def _pooled(self) -> Regressions:
        """The one-state fit: every state is given every row."""
        series, model = self.pilot.series, self._model
        weights = np.ones((series.states, series.rows))
        now, before = self._unwrapped(self._constants, weights), -np.inf
        for _ in range(_STEPS):
            now = model.step(now, weights)
            value = model.expected(now, weights) + now.log_determinants
            if not abs(value - before) > series.states:
                break
            before = value
        # What the states' own differences have driven to a boundary is drawn back.
        now = model.with_levels_near(now, self._constants)
        # A term that cancels over the states must still be free to tell them apart.
        return now._replace(lambdas=np.minimum(now.lambdas, 30 * self._constants.lambdas))

    @cached_property
    def _residuals(self) -> list[np.ndarray]:
        return features_of(self.pilot.series, self._pooled.eta)

    @cached_property
    def _own_terms(self) -> list[Term]:
        """Those with covariates, that each state has for itself."""
        series = self.pilot.series
        terms = [t for e in series.emissions for r in regressions_of(series, e) for t in r.terms]
        return [term for term in terms if term.covariates and not term.shared]

    @cached_property
    def _groups(self) -> list[Groups]:
        return find_groups(self._model, self.table)

    @cached_property
    def _smoothed_covariates(self) -> list[np.ndarray]:
        return self._numbers(
            [x for term in self._own_terms if term.smooth for x in term.covariates]
        )

    def _numbers(self, names: Sequence[str]) -> list[np.ndarray]:
        """The columns that are numbers or dates, and name no groups."""
        grouping = [groups.name for groups in self._groups]
        columns = [self.table[name] for name in dict.fromkeys(names) if name not in grouping]
        numeric = [pd.to_numeric(x) for x in columns if x.dtype.kind in "iufM"]
        return [x.fillna(x.max()).to_numpy(float) for x in numeric]
