"""Starts of a pilot model whose observation parameters are constant.

Each takes a few EM steps and then a loose Newton search. It ends early once it has come to give
the rows the same states as an optimum that is known already.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import compress, islice

import numpy as np

from numpyro_tpsmooth.estimation.lambda_search import large_lambdas
from numpyro_tpsmooth.estimation.mode import Position, lbfgs, penalised, position_at, repaired
from numpyro_tpsmooth.estimation.objective import Lambdas, Vector
from numpyro_tpsmooth.fitting.degeneracy import collapses
from numpyro_tpsmooth.fitting.pilot.em import (
    about_offsets,
    constant_steps,
    first_counts,
    quick_estimates,
)
from numpyro_tpsmooth.fitting.pilot.exchanges import Losses
from numpyro_tpsmooth.fitting.pilot.guesses import (
    features_of,
    further_variables,
    guesses,
    guesses_within_ties,
    soft,
)
from numpyro_tpsmooth.fitting.pilot.nearest import nearest_states, shifts_to
from numpyro_tpsmooth.fitting.pilot.optima import SAME, Optima, Optimum
from numpyro_tpsmooth.fitting.pilot.split_merge import (
    MANY_STATES,
    has_state_to_split,
    split_and_merged,
)
from numpyro_tpsmooth.fitting.pilot.without_hessian import (
    DEAR,
    complete_information,
    spares_hessians,
)
from numpyro_tpsmooth.fitting.projection import project
from numpyro_tpsmooth.likelihood.gradient import SeriesEvaluation
from numpyro_tpsmooth.likelihood.objective import SeriesObjective

_EM_STEPS = 5
_NEWTON_ROUNDS = 6
_ROUGH = 0.7
"""In standard errors: near enough to an optimum to see whether it is a known one."""
_MOST_ORDERS = 24
_FEW = 0.02
"""As a share of the rows."""
_STIFFER = 30
"""Than the search's first lambdas. Supple spline densities would let one state take two modes."""


@dataclass
class ConstantPilot:
    pilot: SeriesObjective
    optima: Optima
    rng: np.random.Generator
    impossible: Vector | None = None
    """Coefficients at which a start had zero likelihood."""
    _lambdas: Lambdas | None = None

    def has_settled(self) -> bool:
        series, optima = self.pilot.series, self.optima
        least = 4 if self._splits_and_merges else 2 * series.states
        # Two starts will do, if they agree and the fit shows no fault.
        if self._splits_and_merges and series.states >= DEAR and optima.ends:
            features = np.hstack(features_of(series))
            least = 4 if has_state_to_split(features, optima.best.smoothed_probs) else 2
        return optima.has_settled(least + further_variables(series))

    @property
    def _splits_and_merges(self) -> bool:
        """A few such starts find more than many plain ones, if the states have the same model."""
        many = self.pilot.series.states >= MANY_STATES and bool(self.pilot.series.emissions)
        return many and len(self.optima.labelling.distinct_orders) == 1

    def from_values(self, given: Mapping[str, float]) -> None:
        """Each row begins in the state whose `given` values suit it best.

        Spreads estimated from all rows would be so wide that the states could leave those values.
        """
        series = self.pilot.series
        everywhere = np.ones((series.states, series.rows))
        typical = quick_estimates(series, everywhere, {})
        moved = {x: typical[x] + shift for x, shift in shifts_to(series, given, typical).items()}
        logs = next(constant_steps(series, everywhere, dict(given) | moved)).chain.log_probs
        steps = constant_steps(series, nearest_states(logs), given, first_counts(series, self.rng))
        self._run(self._until_stalled(steps))

    def from_guesses(self, given: Mapping[str, float]) -> Iterator[None]:
        """One start for each turn, with its clusters handed to the states in the best way."""
        series, orders = self.pilot.series, self.optima.labelling.distinct_orders[:_MOST_ORDERS]
        features, states = features_of(series), series.states
        plain = guesses(features, states, further_variables(series), self.rng)
        ways = ([soft(labels, states)[order] for order in orders] for labels in plain)
        for weights in guesses_within_ties(series, features, self.rng) or ways:
            counts = first_counts(series, self.rng)
            steps = [constant_steps(series, x, given, counts) for x in self._feasible(weights)]
            best = _most_promising(steps)
            if self._splits_and_merges:
                self._run(split_and_merged(series, np.hstack(features), next(best), given))
            else:
                self._run(self._until_stalled(best))
            yield

    def improve(self, thorough: bool) -> Mapping[str, Losses]:
        if thorough:
            self._split_two_in_one()
            self._hand_out_again()
        return {}

    def _split_two_in_one(self) -> None:
        """Beside a wide state, every guess may give two narrow ones a single state."""
        series, best = self.pilot.series, self.optima.best
        if series.states < 3 or self._splits_and_merges:
            return
        features = np.hstack(features_of(series))
        if has_state_to_split(features, best.smoothed_probs):
            now = self.pilot.evaluation_at(self.pilot.basis.to_working(best.coefficients))
            _, *better = split_and_merged(series, features, now, {})
            if better:
                self._go_on(iter(better[-1:]))

    def _hand_out_again(self) -> None:
        """The best optimum's clusters are sharper than any guess's."""
        if orders := self.optima.labelling.distinct_orders[1:_MOST_ORDERS]:
            ways = self._feasible([self.optima.best.smoothed_probs[x] + 1e-3 for x in orders])
            steps = [constant_steps(self.pilot.series, weights, {}) for weights in ways]
            self._go_on(self._until_stalled(_most_promising(steps)))

    def _go_on(self, steps: Iterator[SeriesEvaluation]) -> None:
        """This is no start of its own: it takes those that reached the best optimum further."""
        optima = self.optima
        before, tried, count = optima.best, optima.tried, len(optima.ends)
        self._run(steps)
        after, optima.tried, optima.ends[count:] = optima.best, tried, []
        if after.value > before.value + SAME:
            optima.replace(before, after)

    def _feasible(self, ways: list[np.ndarray]) -> list[np.ndarray]:
        """Those that hand the fewest rows to states that can't give their labels."""
        series = self.pilot.series
        if not any(-np.inf in row for emission in series.emissions for row in emission.sources):
            return ways
        logs = next(constant_steps(series, np.ones(ways[0].shape), {})).log_probs
        lost = np.array([weights[np.isneginf(logs).any(axis=0)].sum() for weights in ways])
        return list(compress(ways, lost <= lost.min() + _FEW * series.rows))

    def _until_stalled(self, steps: Iterator[SeriesEvaluation]) -> Iterator[SeriesEvaluation]:
        """Quick estimates aren't the most likely ones, so EM stalls short of the optimum."""
        series, before = self.pilot.series, -np.inf
        for evaluation in islice(steps, _EM_STEPS if series.states > 1 else 1):
            yield evaluation
            if evaluation.log_likelihood - before < 2e-3 * series.rows:
                return
            before = evaluation.log_likelihood

    def _run(self, steps: Iterator[SeriesEvaluation]) -> None:
        self.optima.tried += 1
        series, trail = self.pilot.series, list[np.ndarray]()
        for evaluation in steps:
            if series.states > 1 and (
                known := self.optima.reached_from(evaluation.posterior.smoothed_probs)
            ):
                return self.optima.add(known, trail)
            trail = [evaluation.posterior.smoothed_probs]
        coefficients = project(
            series, about_offsets(series, evaluation.eta), self.pilot.penalties.size
        )
        position = position_at(self.pilot, self.pilot.basis.to_working(coefficients))
        if not np.isfinite(position.value):
            self.impossible = coefficients
            return None
        if self._lambdas is None:
            self._lambdas = np.zeros(0)
            if self.pilot.penalties.names:
                information = self.pilot.information(position.vector)
                self._lambdas = _STIFFER * large_lambdas(self.pilot, information)
        end = self._polished(position)
        return self.optima.add(end, [*trail, end.smoothed_probs])

    def _polished(self, position: Position) -> Optimum:
        """A loose search, which leaves a parameter that is heading for a boundary short of it."""
        start = position.vector
        for turn in range(_NEWTON_ROUNDS):
            earlier, position = position, self._optimised(position, 0.05 if turn else _ROUGH)
            evaluation = self.pilot.evaluation_at(position.vector)
            if known := self.optima.reached_from(evaluation.posterior.smoothed_probs):
                return known
            gain = self._value(position) - self._value(earlier)
            # With many states a Hessian is dear, and EM has left little to gain.
            if self._splits_and_merges and gain < self.pilot.series.states:
                break
            # A start that crawls along far behind the best won't catch up.
            if turn and gain < max(SAME, self.optima.behind(self._value(position)) / 20):
                break
        sound = not collapses(self.pilot.series, evaluation)
        vector = position.vector if sound else self._barely_collapsed(start, position.vector)
        unknown = np.full(len(self.pilot.penalties.names), np.nan)
        coefficients = self.pilot.basis.to_coefficients(vector)
        return Optimum(
            coefficients, unknown, self._value(position), evaluation.posterior.smoothed_probs, sound
        )

    def _barely_collapsed(self, start: Vector, end: Vector) -> Vector:
        """Deep in a collapse the Hessian overflows, and the fit would fail without naming it."""
        for share in 2.0 ** np.arange(-8, 0):
            vector = start + share * (end - start)
            if collapses(self.pilot.series, self.pilot.evaluation_at(vector)):
                return vector
        return end

    def _optimised(self, position: Position, tolerance: float) -> Position:
        pilot, lambdas = self.pilot, np.asarray(self._lambdas)
        guess = complete_information if spares_hessians(pilot) else SeriesObjective.information
        try:
            factor = repaired(pilot, guess(pilot, position.vector), lambdas)[0]
        except FloatingPointError:
            return position
        return lbfgs(pilot, lambdas, position, factor, tolerance, 12)

    def _value(self, position: Position) -> float:
        return penalised(self.pilot, np.asarray(self._lambdas), position)[0]


def _most_promising(candidates: list[Iterator[SeriesEvaluation]]) -> Iterator[SeriesEvaluation]:
    if len(candidates) > 1:
        trials = [(list(islice(steps, 3))[-1], steps) for steps in candidates]
        evaluation, steps = max(
            trials, key=lambda x: np.nan_to_num(x[0].log_likelihood, nan=-np.inf)
        )
        yield evaluation
        candidates = [steps]
    yield from candidates[0]
