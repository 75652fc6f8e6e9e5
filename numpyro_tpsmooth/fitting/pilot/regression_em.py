"""EM from any weights, on a pilot model whose observation parameters have covariates."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import pandas as pd

from numpyro_tpsmooth.families.circular import BiasedLaw
from numpyro_tpsmooth.fitting.degeneracy import collapses
from numpyro_tpsmooth.fitting.pilot.complete_data import CompleteData, Regressions
from numpyro_tpsmooth.fitting.pilot.em import (
    Iterate,
    about_offsets,
    e_step,
    quick_estimates,
    regression_steps,
    transition_predictors,
    with_known_states,
)
from numpyro_tpsmooth.fitting.pilot.groups import Groups, find_groups
from numpyro_tpsmooth.fitting.pilot.guesses import features_of, regressions_of
from numpyro_tpsmooth.fitting.pilot.optima import Optimum
from numpyro_tpsmooth.fitting.pilot.unwrapping import strengths, unwrapped
from numpyro_tpsmooth.fitting.projection import project
from numpyro_tpsmooth.formula import Term
from numpyro_tpsmooth.model.series import Series

_STEPS = 40
_SETTLED = 0.1
"""A gain from one step at which EM has ended."""
_PATIENCE = 12
"""It is given up if this many steps at its present pace would not reach the best."""


@dataclass(frozen=True, eq=False)
class RegressionEM:
    model: CompleteData
    table: pd.DataFrame
    """The covariates, in the pilot's rows."""

    @property
    def series(self) -> Series:
        return self.model.pilot.series

    def steps(
        self,
        start: Regressions,
        weights: np.ndarray,
        behind: Callable[[float], float],
        counts: np.ndarray | None = None,
    ) -> Iterator[Iterate]:
        """Until it settles, collapses or can't catch up. The values include the groups' credit."""
        steps = regression_steps(self.model, self._unwrapped(start, weights), weights, counts)
        before = -np.inf
        for step, iterate in enumerate(islice(steps, _STEPS)):
            value = iterate.value + self._credit(iterate)
            yield iterate._replace(value=value)
            if not abs(value - before) > max(_SETTLED, behind(value) / _PATIENCE):
                return
            # Deep in a collapse the Hessian overflows, and the fit would fail without naming it.
            if step % 2 and self.has_collapsed(iterate):
                return
            before = value

    def has_collapsed(self, iterate: Iterate) -> bool:
        return bool(collapses(self.series, iterate.evaluation))

    def as_optimum(self, iterate: Iterate) -> Optimum:
        now, evaluation, value = iterate
        moves = transition_predictors(self.series, evaluation)
        coefficients = project(self.series, moves, len(now.coefficients))
        for labels, _, _, positions in self.series.regressions:
            if labels[0] not in moves:
                coefficients[positions] = now.coefficients[positions]
        sound, gamma = not self.has_collapsed(iterate), evaluation.chain.gamma[..., 0]
        found = coefficients, now.lambdas, value, iterate.smoothed_probs, sound
        return Optimum(*found, self._credit(iterate), gamma)

    def as_iterate(self, optimum: Optimum) -> Iterate:
        now = self.model.at(optimum.coefficients, optimum.lambdas)
        return Iterate(now, e_step(self.series, now, np.asarray(optimum.gamma)), optimum.value)

    def inherited(self, now: Iterate, weights: np.ndarray) -> Regressions:
        """Each state with the predictors of the one from which it takes most of its rows."""
        eta, targets = now.regressions.eta, dict(now.regressions.eta)
        for emission in self.series.emissions:
            for j, i in enumerate((weights @ now.smoothed_probs.T).argmax(axis=1)):
                pairs = zip(emission.sources[j], emission.sources[i], strict=True)
                targets |= {
                    a: eta[b] for a, b in pairs if isinstance(a, str) and isinstance(b, str)
                }
        start = self.model.closest_to(targets, {})
        return start._replace(lambdas=now.regressions.lambdas)

    def numbers(self, names: Sequence[str]) -> list[np.ndarray]:
        """The columns that are numbers or dates, and name no groups."""
        grouping = [groups.name for groups in self.groups]
        columns = [self.table[name] for name in dict.fromkeys(names) if name not in grouping]
        numeric = [pd.to_numeric(x) for x in columns if x.dtype.kind in "iufM"]
        return [x.fillna(x.max()).to_numpy(float) for x in numeric]

    @cached_property
    def groups(self) -> list[Groups]:
        return find_groups(self.model, self.table)

    @cached_property
    def terms(self) -> list[Term]:
        """Those of the observations that have covariates."""
        regressions = (r for e in self.series.emissions for r in regressions_of(self.series, e))
        return [term for r in regressions for term in r.terms if term.covariates]

    @cached_property
    def own_terms(self) -> list[Term]:
        """Those that each state has for itself."""
        return [term for term in self.terms if not term.shared]

    @cached_property
    def constants(self) -> Regressions:
        """From the middle half of the rows: all may be spread wider than the family reaches."""
        series, lead = self.series, features_of(self.series)[0][:, 0]
        low, high = np.quantile(lead, [0.25, 0.75])
        middle = (low <= lead) & (lead <= high) | series.emissions[0].law.discrete
        values = quick_estimates(series, np.tile(middle + 1e-6, (series.states, 1)), {})
        return self.model.closest_to(about_offsets(series, values), {})

    @cached_property
    def one_state(self) -> Regressions:
        """The fit in which every state is given every row."""
        weights = np.ones((self.series.states, self.series.rows))
        now, before = self._unwrapped(self.constants, weights), -np.inf
        weights = now.where_possible(weights)
        for _ in range(_STEPS):
            now = self.model.step(now, weights)
            value = self.model.expected(now, weights) + now.log_determinants
            if not abs(value - before) > len(weights):
                break
            before = value
        # What the states' own differences have driven to a boundary is drawn back.
        now = self.model.with_levels_near(now, self.constants)
        # A term that cancels over the states must still be free to tell them apart.
        return now._replace(lambdas=np.minimum(now.lambdas, 30 * self.constants.lambdas))

    @cached_property
    def residuals(self) -> list[np.ndarray]:
        return features_of(self.series, self.one_state.eta)

    def _credit(self, iterate: Iterate) -> float:
        return sum(groups.credit(iterate.regressions.coefficients) for groups in self.groups)

    def _strengths(
        self, now: Regressions, weights: np.ndarray
    ) -> Iterator[tuple[str, float, np.ndarray]]:
        """Each predictor of a biased walk's strength, with a first value and its rows' weights."""
        for emission in (e for e in self.series.emissions if isinstance(e.law, BiasedLaw)):
            for j, own in enumerate(weights * emission.observed):
                sources, eta = emission.sources[j], emission.arguments(now.eta, j)
                if free := [k for k in range(2, len(sources), 2) if isinstance(sources[k], str)]:
                    angles = np.array([eta[k + 1] for k in free])
                    found = strengths(emission.y[:, 0] - eta[0], own, angles)
                    yield from ((str(sources[k]), b, own) for k, b in zip(free, found, strict=True))

    def _unwrapped(self, now: Regressions, weights: np.ndarray) -> Regressions:
        """With each angle's mean started afresh, if that suits these weights better."""
        series, targets, by_label = self.series, dict(now.eta), {}
        weights = with_known_states(series, weights)
        for emission in (e for e in series.emissions if e.law.angular):
            for labels, terms, offset, _ in regressions_of(series, emission):
                shift = 0.0 if offset is None else offset
                read = [name for term in terms for name in term.covariates]
                groups = [x.levels for x in self.groups if x.name in read]
                for (mean, *_), own in zip(
                    emission.sources, weights * emission.observed, strict=True
                ):
                    if mean in labels:
                        angles = unwrapped(
                            emission.y[:, 0] - shift, own, self.numbers(read), groups
                        )
                        targets[str(mean)], by_label[str(mean)] = shift + angles, own
        for label, value, own in self._strengths(now, weights):
            targets[label], by_label[label] = np.full(1, value), own
        if not by_label:
            return now
        other = self.model.closest_to(targets, by_label)
        other = other._replace(lambdas=np.minimum(now.lambdas, 100 * other.lambdas))
        return max(now, other, key=lambda x: np.sum(weights * np.sum(x.log_probs, axis=0)))
