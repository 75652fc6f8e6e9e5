"""Improves the best optima by the exchanges of `exchanges.py`, for as long as any helps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

import numpy as np

from numpyro_tpsmooth.fitting.pilot import exchanges
from numpyro_tpsmooth.fitting.pilot.complete_data import Regressions
from numpyro_tpsmooth.fitting.pilot.em import Iterate, expected_counts
from numpyro_tpsmooth.fitting.pilot.exchanges import Losses
from numpyro_tpsmooth.fitting.pilot.groups import Groups
from numpyro_tpsmooth.fitting.pilot.optima import MARGIN, Optima, Optimum, same_states
from numpyro_tpsmooth.fitting.pilot.regression_em import RegressionEM

_PASSES = 8
_SHUFFLES = 4


@dataclass(frozen=True)
class Improvement:
    em: RegressionEM
    optima: Optima
    rng: np.random.Generator
    _losses: dict[str, Losses] = field(default_factory=dict)
    """From the last exchanges within each factor's levels."""

    def run(self, most: int) -> dict[str, Losses]:
        """On the best optima in turn, until two of them lead to the same."""
        optima, done, losses = self.optima, list[Optimum](), dict[str, Losses]()
        for turn in range(most):
            ends = (end for end, starts in optima.distinct() if starts)
            fresh = [end for end in ends if not any(optima.are_one(end, old) for old in done)]
            if not fresh:
                break
            best, end = optima.best, self._improved(fresh[0])
            done += [fresh[0], end]
            # Each may be right in groups where the other is wrong.
            if turn and self.em.groups and not optima.are_one(best, end):
                end = self._improved(optima.best, [best, end])
                done.append(end)
            losses = dict(self._losses) if end is optima.best else losses
            if optima.distinct()[0][1] > 1:
                break
        for groups in self.em.groups if self.em.own_terms and most > 1 else ():
            for _ in range(_SHUFFLES if optima.distinct()[0][1] < 2 else 0):
                if self._shuffled(optima.best, groups):
                    losses = dict(self._losses)
        return losses

    def _shuffled(self, best: Optimum, groups: Groups) -> bool:
        """The groups' labels are fitted to the common parameters, and those to the labels. So
        begin again from other labels. Says whether that led higher."""
        now, size = self.em.as_iterate(best), groups.levels.max() + 1
        states = np.arange(len(best.smoothed_probs))[:, None]
        orders = self.rng.permuted(np.tile(states, size), axis=0)
        orders = np.where(self.rng.random(size) < 0.6, orders, states)[:, groups.levels]
        weights = np.take_along_axis(best.smoothed_probs, orders, axis=0)
        *_, now = islice(self.em.steps(now.regressions, weights, lambda _: 0.0), 3)
        for _ in range(_PASSES if np.isfinite(now.value) else 0):
            earlier, now = now, self._by_group(now, groups, exchanges.relabellings(now))
            if now is earlier:
                break
        higher = now.value > best.value + 0.5 and not self.em.has_collapsed(now)
        if higher:
            self.optima.replace(best, end := self.em.as_optimum(now))
            self._improved(end)
        return higher

    def _improved(self, optimum: Optimum, others: Sequence[Optimum] = ()) -> Optimum:
        now = before = self.em.as_iterate(optimum)
        for groups in self.em.groups if others else ():
            own, theirs = now.smoothed_probs, [other.smoothed_probs for other in others]
            now = self._by_group(
                now, groups, (exchanges.aligned(x, own, groups.levels) for x in theirs)
            )
        for _ in range(0 if others and now is before else _PASSES):
            earlier, now = now, self._one_pass(now)
            if now.value < earlier.value + 0.5:
                break
        if now is before:
            return optimum
        self.optima.replace(optimum, end := self.em.as_optimum(now))
        return end

    def _one_pass(self, now: Iterate) -> Iterate:
        for order in self.optima.labelling.distinct_orders[1:24]:
            now = self._better(now, now.smoothed_probs[order] + 1e-3)
        for groups in self.em.groups:
            now = self._split_within(now, groups)
            now = self._exchanged_within(now, groups) if self.em.own_terms else now
        if self.em.own_terms:
            now = self._better(now, exchanges.by_neighbours(self.em.model, now))
        if len(now.smoothed_probs) > 2:
            covariates = self.em.numbers([x for term in self.em.own_terms for x in term.covariates])
            whole = np.zeros(self.em.series.rows, int)
            for weights in islice(exchanges.splits_and_merges(now, whole, covariates), 2):
                now = self._better(now, weights, self.em.inherited(now, weights))
        smooths = self.em.numbers(
            [x for term in self.em.terms if term.smooth for x in term.covariates]
        )
        for weights in exchanges.without_ends(now, smooths):
            now = self._better(now, weights, few_rows=True)
        return self._at_crossings(now)

    def _at_crossings(self, now: Iterate) -> Iterate:
        """The first exchange that helps, as the others were proposed for the states before it."""
        smooths = [term.covariates for term in self.em.own_terms if term.smooth]
        spaces = [x for x in map(self.em.numbers, sorted(set(smooths))) if len(x) > 1]
        regions = (exchanges.in_regions(now, np.column_stack(x)) for x in spaces)
        crossings = exchanges.at_crossings(now, self.em.numbers(list(chain(*smooths))))
        trials = (self._better(now, weights) for weights in chain(*regions, crossings))
        return next((trial for trial in trials if trial is not now), now)

    def _split_within(self, now: Iterate, groups: Groups) -> Iterate:
        """With each level's rows handed out afresh."""
        states, levels, rng = self.em.series.states, groups.levels, self.rng
        kinds = [exchanges.splits_within(now, levels, np.hstack(self.em.residuals), rng)]
        kinds += [
            exchanges.crossings_within(now, levels, x, rng)
            for x in self.em.numbers(groups.covariates)
        ]
        now = self._by_group(now, groups, chain(*(islice(kind, states + 1) for kind in kinds)))
        if states > 2:
            level = self.em.residuals[0][:, 0]
            now = self._by_group(now, groups, exchanges.shifts_within(now, levels, level))
            now = self._in_reference(now, groups, exchanges.shifts_within(now, levels, level))
        fresh = exchanges.splits_within(now, levels, np.hstack(self.em.residuals), rng)
        return self._in_reference(now, groups, islice(fresh, 2))

    def _exchanged_within(self, now: Iterate, groups: Groups) -> Iterate:
        """With states that trade places in some levels, as those with effects of their own can."""
        covariates = self.em.numbers(groups.covariates)
        moves = list(exchanges.splits_and_merges(now, groups.levels, covariates))
        now = self._by_group(now, groups, chain(moves, self._ordered(now, groups, moves)))
        now = self._by_group(now, groups, exchanges.relabellings(now))
        # Several groups that are wrong together bend the common parameters, so none moves alone.
        (ordered,) = self._ordered(now, groups, [now.smoothed_probs])
        if not np.array_equal(ordered, now.smoothed_probs):
            now = self._better(now, ordered)
        return self._in_reference(now, groups, exchanges.relabellings(now))

    def _in_reference(
        self, now: Iterate, groups: Groups, proposals: Iterator[np.ndarray]
    ) -> Iterate:
        """A reference level lacks some coefficients of its own, so is tried in the whole model."""
        owned = np.bincount(groups.owners + 1, minlength=groups.levels.max() + 2)[1:]
        rows = groups.levels == owned.argmin()
        for weights in proposals if owned.min() < np.median(owned) else ():
            now = self._better(now, np.where(rows, weights, now.smoothed_probs))
        return now

    def _ordered(
        self, now: Iterate, groups: Groups, proposals: Sequence[np.ndarray]
    ) -> Iterator[np.ndarray]:
        usual, level = now.smoothed_probs, self.em.residuals[0][:, 0]
        return (exchanges.in_usual_order(x, usual, groups.levels, level) for x in proposals)

    def _by_group(self, now: Iterate, groups: Groups, proposals: Iterator[np.ndarray]) -> Iterate:
        mixed = exchanges.best_by_group(self.em.model, now, groups, proposals)
        self._losses[groups.name] = mixed.losses
        if np.array_equal(mixed.weights, now.smoothed_probs):
            return now
        return self._better(now, mixed.weights, mixed.regressions)

    def _better(
        self,
        now: Iterate,
        weights: np.ndarray,
        start: Regressions | None = None,
        *,
        few_rows: bool = False,
    ) -> Iterate:
        """Where EM leads from other weights, if that is higher. A close loser is kept on record.

        It stops once the states are much the same again, unless only a `few_rows` are in question.
        """
        em, counts = self.em, expected_counts(now.evaluation)
        for trial in em.steps(start or now.regressions, weights, lambda x: now.value - x, counts):
            back = same_states(self.optima.labelling, trial.smoothed_probs, now.smoothed_probs)
            if back and trial.value < now.value and not few_rows:
                return now
        if em.has_collapsed(trial) or not np.isfinite(trial.value):
            return now
        if em.has_collapsed(now):
            return trial
        if not back and trial.value > now.value - MARGIN:
            self.optima.others.append(em.as_optimum(min(now, trial, key=lambda x: x.value)))
        return trial if trial.value > now.value else now
