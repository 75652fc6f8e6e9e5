"""Starts of a pilot model whose observation parameters have covariates.

A covariate's effect can be larger than the distance between the states. So the states are formed
on the residuals of a one-state fit, as well as on the raw data.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import cycle, islice

import numpy as np

from numpyro_tpsmooth.estimation.objective import Vector
from numpyro_tpsmooth.fitting.pilot.complete_data import FLEXIBLE, Regressions
from numpyro_tpsmooth.fitting.pilot.em import first_counts, regression_steps
from numpyro_tpsmooth.fitting.pilot.exchanges import Losses
from numpyro_tpsmooth.fitting.pilot.guesses import (
    features_of,
    further_variables,
    guesses,
    guesses_by_effects,
    guesses_within_ties,
    soft,
)
from numpyro_tpsmooth.fitting.pilot.improvement import Improvement
from numpyro_tpsmooth.fitting.pilot.nearest import nearest_states, shifts_to
from numpyro_tpsmooth.fitting.pilot.optima import Optima
from numpyro_tpsmooth.fitting.pilot.regression_em import RegressionEM


@dataclass
class RegressionPilot:
    em: RegressionEM
    optima: Optima
    rng: np.random.Generator
    impossible: Vector | None = None
    """Coefficients at which a start had zero likelihood."""

    def has_settled(self) -> bool:
        least = 2 * self.em.series.states + further_variables(self.em.series)
        # Starts seldom agree in every group. Exchanges within the groups then do more than starts.
        curves = [term for term in self.em.own_terms if term.smooth and not term.random]
        enough = bool(self.em.groups) and not curves and self.optima.tried > least
        return enough or self.optima.has_settled(least)

    def from_values(self, given: Mapping[str, float]) -> None:
        """The values are typical ones, with the one-state fit's effects about them, or without."""
        em = self.em
        if em.series.states == 1 or not given:  # Every row's state is known.
            self._run(em.one_state, np.ones((em.series.states, em.series.rows)))
        for base, stiff in ((self._stiff, True), (em.one_state, False)) if given else ():
            typical = {x: float(eta.mean()) for x, eta in base.eta.items()}
            shifts = shifts_to(em.series, given, typical)
            moved = {x: eta + shifts.get(x, 0.0) for x, eta in base.eta.items()}
            now = em.model.closest_to(moved, {})._replace(lambdas=base.lambdas)
            self._run(now, nearest_states(np.sum(now.log_probs, axis=0)), stiff)

    def from_fit(self, coefficients: Vector, weights: np.ndarray) -> None:
        self._run(self.em.model.at(coefficients, self.em.constants.lambdas), weights)

    def from_guesses(self, given: Mapping[str, float]) -> Iterator[None]:
        """One start for each turn."""
        series, residuals = self.em.series, self.em.residuals
        states, further = series.states, further_variables(series)
        on_residuals = guesses(residuals, states, further, self.rng)
        on_data = guesses(features_of(series), states, further, self.rng)
        by_effects = guesses_by_effects(series, residuals, self.rng)
        orders = cycle(self.optima.labelling.distinct_orders)
        tied = {
            on_residuals: guesses_within_ties(series, residuals, self.rng),
            on_data: guesses_within_ties(series, features_of(series), self.rng),
        }
        for source in cycle([on_residuals, by_effects, on_data, on_residuals]):
            weights, stiff = soft(next(source), states)[next(orders)], source is on_data
            if (within := tied.get(source)) is not None:
                ways = next(within)
                weights = ways[self.optima.tried % len(ways)]
            self._run(self._stiff if stiff else self.em.one_state, weights, stiff)
            yield

    def improve(self, thorough: bool) -> Mapping[str, Losses]:
        most = max(self.optima.tried // 4, 3) if thorough else int(self.em.series.states > 1)
        return Improvement(self.em, self.optima, self.rng).run(most)

    @property
    def _stiff(self) -> Regressions:
        """Where the states lie far apart, flexible terms would only let them wander."""
        return self.em.constants._replace(lambdas=10 * self.em.constants.lambdas / FLEXIBLE)

    def _run(self, now: Regressions, weights: np.ndarray, stiff: bool = False) -> None:
        """One start. If it is `stiff`, the states form before the lambdas move."""
        self.optima.tried += 1
        counts = first_counts(self.em.series, self.rng)
        if stiff and len(now.lambdas):
            nothing = np.zeros(len(now.coefficients), bool)
            *_, formed = islice(regression_steps(self.em.model, now, weights, counts, nothing), 4)
            now, weights = formed.regressions, formed.smoothed_probs
        trail, end = [], None
        for iterate in self.em.steps(now, weights, self.optima.behind, counts):
            if len(weights) > 1 and (end := self.optima.reached_from(iterate.smoothed_probs)):
                break
            trail = [iterate.smoothed_probs]
        if np.isfinite(iterate.value):
            self.optima.add(end or self.em.as_optimum(iterate), trail)
        else:
            self.impossible = iterate.regressions.coefficients
