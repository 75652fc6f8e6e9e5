"""Starting values: the best of several fits of a simplified model.

Each start takes a few EM steps and then a loose Newton search. It ends early once it has come to
give the rows the same states as an optimum that is known already.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.inference.mode import Position, climb, position_at, repaired
from numpyro_tpsmooth.inference.smoothing import large_lambdas
from numpyro_tpsmooth.model.degeneracy import collapses
from numpyro_tpsmooth.model.gradient import Pass
from numpyro_tpsmooth.model.guesses import (
    Guess,
    em_steps,
    further_variables,
    guesses,
    nearest_states,
    regressions_of,
    soft,
)
from numpyro_tpsmooth.model.labelling import Labelling
from numpyro_tpsmooth.model.objective import SeriesObjective
from numpyro_tpsmooth.model.projection import project, rising_means
from numpyro_tpsmooth.model.series import Eta, Series
from numpyro_tpsmooth.model.simplified import simplified

_SAME = 0.05
"""Log-likelihoods this close count as one optimum."""
_NEAR = 0.04
"""So do state probabilities that differ by less than this share, in every state."""
_SKETCH = 1024
"""Those are compared on at most this many rows."""
_EM_STEPS = 5
_NEWTON_ROUNDS = 6
_ROUGH = 0.7
"""In standard errors: near enough to an optimum to see whether it is a known one."""
_MOST_ORDERS = 24
_STIFFER = 30
"""Than the search's first lambdas. Supple smooths would let the states trade places by regions."""


class Starts(NamedTuple):
    tried: int
    reached_best: int


class _Optimum(NamedTuple):
    vector: np.ndarray
    value: float
    """With the penalties."""
    smoothed: np.ndarray
    sound: bool
    """A state that has collapsed on tied values has the highest likelihood, and no meaning."""


def pilot_fit(
    full: SeriesObjective, given: Mapping[str, float], starts: int | None, seed: int
) -> tuple[np.ndarray, Starts]:
    """Coefficients for the full model, with zeros for those that the pilot lacks."""
    pilot, kept = simplified(full)
    series, coefficients = pilot.series, np.zeros(full.penalties.size)
    if not len(kept):
        return coefficients, Starts(1, 1)
    search = _Search(pilot)
    own = series.states == 1 or tells_states_apart(series, given)
    if own:
        search.run(em_steps(series, nearest_states(series, given), given))
    # If the user's own values are impossible, that is an error to report, not one to mend.
    if not own or (starts is not None and series.states > 1 and search.found):
        for guess in guesses(series, np.random.default_rng(seed)):
            if search.tried >= starts if starts is not None else search.has_settled():
                break
            search.try_guess(guess, {} if own else given)
        search.try_other_labels()
    vector = search.ordered_like(search.found[0] if own and search.found else None)
    coefficients[kept] = pilot.basis.to_coefficients(vector)
    return coefficients, Starts(search.tried, search.reached_best)


def tells_states_apart(series: Series, given: Mapping[str, float]) -> bool:
    """Whether some observation parameter starts at different values in different states."""
    return any(
        len({given.get(s) for s in sources if isinstance(s, str)}) > 1
        for emission in series.emissions
        for sources in zip(*emission.sources, strict=True)
    )


@dataclass
class _Search:
    pilot: SeriesObjective
    found: list[_Optimum] = field(default_factory=list)
    """Where each start ended, unless its likelihood was zero."""
    trail: list[np.ndarray] = field(default_factory=list)
    """State probabilities on the way of the present start."""
    trails: list[tuple[np.ndarray, _Optimum]] = field(default_factory=list)
    """Those of earlier starts, each with the optimum to which it led."""
    tried: int = 0
    impossible: np.ndarray | None = None
    lambdas: np.ndarray | None = None

    @cached_property
    def labelling(self) -> Labelling:
        return Labelling(self.pilot)

    @property
    def best(self) -> _Optimum:
        return max(self.found, key=lambda optimum: (optimum.sound, optimum.value))

    @property
    def reached_best(self) -> int:
        return sum(bool(abs(found.value - self.best.value) < _SAME) for found in self.found)

    def has_settled(self) -> bool:
        """A handful of starts will do if they agree. If not, there may be more optima to find."""
        least = 2 * self.pilot.series.states + further_variables(self.pilot.series)
        agreed = self.reached_best >= max(0.6 * self.tried, 1) and self.best.sound
        return self.tried >= (least if agreed else least + 6)

    def try_guess(self, guess: Guess, given: Mapping[str, float]) -> None:
        """With its clusters handed to the states in the way that suits the model best."""
        series = self.pilot.series
        weights = soft(guess.labels, series.states)
        orders = self.labelling.distinct_orders[:_MOST_ORDERS]
        if guess.by_covariates:
            self.run(em_steps(series, weights, given), guess.labels)
        else:
            self.run(self._most_promising([em_steps(series, weights[x], given) for x in orders]))

    def try_other_labels(self) -> None:
        """The best optimum's clusters are sharper than any guess's, so hand them out again."""
        orders, series = self.labelling.distinct_orders[1:_MOST_ORDERS], self.pilot.series
        if not orders or not self.found:
            return
        before, tried, found = self.best, self.tried, len(self.found)
        weights = [before.smoothed[order] + 1e-3 for order in orders]
        if any(regressions_of(series, emission) for emission in series.emissions):
            for own in weights[: _MOST_ORDERS // 4]:
                self.run(em_steps(series, own, {}), own.argmax(axis=0))
        else:
            self.run(self._most_promising([em_steps(series, own, {}) for own in weights]))
        # These are no starts of their own: they count only as one that has found a better optimum.
        better = [self.best] if self.best.value > before.value + _SAME else []
        self.tried, self.found[found:] = tried, better

    def run(self, steps: Iterator[Pass], labels: np.ndarray | None = None) -> None:
        """One start. With `labels`, regressions are first fitted as if those were the states."""
        self.tried += 1
        series = self.pilot.series
        self.trail, before = [], -np.inf
        for state in islice(steps, _EM_STEPS if labels is None and series.states > 1 else 1):
            if labels is None and self._joins(state):
                return
            self.trail = [self._sketch(state)] if labels is None else []
            # Quick estimates aren't the most likely ones, so EM stalls short of the optimum.
            if state.log_likelihood - before < 2e-3 * series.rows:
                break
            before = state.log_likelihood
        eta = _with_offsets(series, state.eta)
        vector = self.pilot.basis.to_working(project(series, eta, self.pilot.penalties.size))
        position = position_at(self.pilot, vector)
        if not np.isfinite(position.value):
            self.impossible = vector
            return
        if self.lambdas is None:
            self.lambdas = np.zeros(0)
            if self.pilot.penalties.names:
                information = self.pilot.information(vector)
                self.lambdas = _STIFFER * large_lambdas(self.pilot, information)
        if labels is not None:
            position = position_at(self.pilot, self._fitted_to(labels, vector))
        self._polish(position)

    def ordered_like(self, model: _Optimum | None) -> np.ndarray:
        """The best vector, with its means rising, or ranked as those of another optimum are."""
        if not self.found:
            return np.asarray(self.impossible)
        best, series = self.best, self.pilot.series
        if model is not None and best.value < model.value + _SAME and best.sound == model.sound:
            return model.vector
        eta = self.pilot.state_at(best.vector).eta
        order = self.labelling.by_mean(eta)
        if model is not None:
            ranks = np.argsort(rising_means(series, self.pilot.state_at(model.vector).eta))
            order = rising_means(series, eta)[ranks]
        symmetric = self.labelling.is_symmetry(order)
        return best.vector[self.labelling.positions(order)] if symmetric else best.vector

    def _most_promising(self, candidates: list[Iterator[Pass]]) -> Iterator[Pass]:
        if len(candidates) > 1:
            trials = [(list(islice(steps, 3))[-1], steps) for steps in candidates]
            state, steps = max(
                trials, key=lambda x: np.nan_to_num(x[0].log_likelihood, nan=-np.inf)
            )
            yield state
            candidates = [steps]
        yield from candidates[0]

    def _polish(self, position: Position) -> None:
        """A loose search, which leaves a parameter that is heading for a boundary short of it."""
        start = position.vector
        for turn in range(_NEWTON_ROUNDS):
            tolerance = 0.05 if turn else _ROUGH
            earlier, position = position, self._climbed(self.pilot, position, tolerance)
            if self._joins(self.pilot.state_at(position.vector)):
                return
            gain = self._value(position) - self._value(earlier)
            # A start that crawls along far behind the best won't catch up.
            behind = (
                self.best.value - self._value(position) if self.found and self.best.sound else 0
            )
            if turn and gain < max(_SAME, behind / 20):
                break
        state = self.pilot.state_at(position.vector)
        sound = not collapses(self.pilot.series, state)
        value = self._value(position)
        self.trail.append(self._sketch(state))
        vector = position.vector if sound else self._barely_collapsed(start, position.vector)
        self._end_at(_Optimum(vector, value, state.smoothing.smoothed, sound))

    def _barely_collapsed(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Deep in a collapse the Hessian overflows, and the fit would fail without naming it."""
        for share in 2.0 ** np.arange(-8, 0):
            vector = start + share * (end - start)
            if collapses(self.pilot.series, self.pilot.state_at(vector)):
                return vector
        return end

    def _fitted_to(self, labels: np.ndarray, vector: np.ndarray) -> np.ndarray:
        series = self.pilot.series
        allowed = labels == np.arange(series.states)[:, None]
        # Every other row is left open, so that the guess may take a forbidden step.
        allowed[:, 1::2] |= len(series.layout.pairs) < series.states * (series.states - 1)
        if series.allowed is not None:
            allowed = np.where(series.allowed.all(axis=0), allowed, series.allowed)
        series = replace(series, allowed=allowed)
        knowing = SeriesObjective(series, self.pilot.penalties, self.pilot.priors)
        position = position_at(knowing, vector)
        return (
            self._climbed(knowing, position, _ROUGH).vector
            if np.isfinite(position.value)
            else vector
        )

    def _climbed(
        self, objective: SeriesObjective, position: Position, tolerance: float
    ) -> Position:
        lambdas = np.asarray(self.lambdas)
        try:
            factor = repaired(objective, objective.information(position.vector), lambdas)[0]
        except FloatingPointError:
            return position
        return climb(objective, lambdas, position, factor, tolerance, 12)

    def _value(self, position: Position) -> float:
        roughness = self.pilot.penalties.times(position.vector) @ position.vector
        return position.value - np.asarray(self.lambdas) @ roughness / 2

    def _joins(self, state: Pass) -> bool:
        """Whether a search has come near the trail of an earlier one, and so to its optimum."""
        probs = self._sketch(state)
        for earlier, optimum in self.trails:
            apart = np.abs(probs - earlier[:, None]).sum(axis=2).T / (earlier.sum(axis=1) + 1e-9)
            order = apart.argmin(axis=0)
            near = apart.min(axis=0).max() < _NEAR and len(set(order)) == len(order)
            if near and self.labelling.is_symmetry(order):
                self._end_at(optimum)
                return True
        return False

    def _end_at(self, optimum: _Optimum) -> None:
        self.found.append(optimum)
        self.trails += [(probs, optimum) for probs in self.trail]

    def _sketch(self, state: Pass) -> np.ndarray:
        return state.smoothing.smoothed[:, :: self.pilot.series.rows // _SKETCH + 1].copy()


def _with_offsets(series: Series, eta: Eta) -> dict[str, np.ndarray]:
    """Constants as typical values, about which any offset moves the predictor."""
    moved = {
        label: eta[label] + r.offset - r.offset.mean()
        for r in series.regressions
        if r.offset is not None
        for label in r.labels
    }
    return dict(eta) | moved
