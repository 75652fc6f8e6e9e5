"""Starting values: the best of several fits of the model without its smooths."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.chunks import CHUNK
from numpyro_tpsmooth.inference.mode import Position, climb, position_at, repaired
from numpyro_tpsmooth.inference.objective import Penalties
from numpyro_tpsmooth.inference.smoothing import large_lambdas
from numpyro_tpsmooth.model.degeneracy import collapses
from numpyro_tpsmooth.model.guesses import assignments, expectation_maximisation, guesses
from numpyro_tpsmooth.model.objective import SeriesObjective
from numpyro_tpsmooth.model.priors import Priors
from numpyro_tpsmooth.model.projection import order_by_mean, project, relabelled
from numpyro_tpsmooth.model.series import Series

_SAME = 0.05
"""Log-likelihoods this close count as one optimum."""
_STRETCH = 64
"""Adjacent rows in each piece of a subsample."""


class Starts(NamedTuple):
    tried: int
    reached_best: int


def pilot_fit(
    full: SeriesObjective, given: Mapping[str, float], starts: int | None, seed: int
) -> tuple[np.ndarray, Starts]:
    """Coefficients for the full model, with its smooths at zero."""
    pilot, kept = _without_smooths(full)
    series, rng = pilot.series, np.random.default_rng(seed)
    coefficients = np.zeros(full.penalties.size)
    if not len(kept):
        return coefficients, Starts(1, 1)
    even = np.full((series.states, series.rows), 1 / series.states)
    own = series.states == 1 or tells_states_apart(series, given)
    if starts is None:
        starts = 1 if own else max(series.states + 2, 2 * len(assignments(series)))
    candidates = chain([even] * own, guesses(series, rng))
    found, lambdas = [], None
    for turn, weights in enumerate(islice(candidates, starts)):
        held = given if turn == 0 or not own else {}
        eta = expectation_maximisation(series, weights, held, *[0] * (series.states == 1))
        vector = pilot.basis.to_working(project(series, _with_offsets(series, eta), len(kept)))
        start = position_at(pilot, vector + (turn >= 2) * _slope_noise(pilot, rng))
        if np.isfinite(start.value):
            if lambdas is None:
                lambdas = large_lambdas(pilot, pilot.information(start.vector)) / 100
            found.append(_polished(pilot, lambdas, start))
        elif turn == 0 and own:
            coefficients[kept] = pilot.basis.to_coefficients(vector)
            return coefficients, Starts(1, 0)
    if not found:
        coefficients[kept] = pilot.basis.to_coefficients(vector)
        return coefficients, Starts(starts, 0)
    # A state that has collapsed on tied values has the highest likelihood of all, and no meaning.
    sound = [at for at in found if not collapses(series, pilot.state_at(at.vector))] or found
    best = max(sound, key=lambda at: at.value)
    vector = best.vector if own else _in_order(pilot, best)
    coefficients[kept] = pilot.basis.to_coefficients(vector)
    return coefficients, Starts(starts, sum(at.value > best.value - _SAME for at in sound))


def tells_states_apart(series: Series, given: Mapping[str, float]) -> bool:
    """Whether some observation parameter starts at different values in different states."""
    return any(
        len({given.get(s) for s in sources if isinstance(s, str)}) > 1
        for emission in series.emissions
        for sources in zip(*emission.sources, strict=True)
    )


def _without_smooths(full: SeriesObjective) -> tuple[SeriesObjective, np.ndarray]:
    """The pilot's objective, and which of the full model's coefficients it has."""
    series, regressions = full.series, []
    for regression in series.regressions:
        terms = tuple(term for term in regression.terms if not term.smooth)
        positions = regression.positions[:, : terms[-1].columns.stop if terms else 0]
        if regression.labels[0] not in series.layout.initial:
            regressions.append(regression._replace(terms=terms, positions=positions))
    kept = np.unique(
        np.concatenate([r.positions.ravel() for r in regressions] + [np.zeros(0, int)])
    )
    regressions = [r._replace(positions=np.searchsorted(kept, r.positions)) for r in regressions]
    even = (1 / series.states,) * series.states
    initial = series.initial if isinstance(series.initial, tuple) else even
    pilot = _subsample(replace(series, regressions=tuple(regressions), initial=initial), even)

    blocks = [block for block in full.penalties.blocks if np.isin(block.positions, kept).all()]
    blocks = [
        block._replace(positions=np.searchsorted(kept, block.positions), lambdas=np.array([k]))
        for k, block in enumerate(blocks)
    ]
    penalties = Penalties(len(kept), tuple(map(str, range(len(blocks)))), tuple(blocks))
    return SeriesObjective(pilot, penalties, Priors((), np.full(len(kept), -1))), kept


def _subsample(series: Series, even: tuple[float, ...]) -> Series:
    """Stretches from all through the table, each taken as a track of its own."""
    wanted = CHUNK * max(series.states - 1, 1)
    if series.rows <= 1.5 * wanted:
        return series
    stretches = np.arange(series.rows) // _STRETCH
    informative = np.any([emission.observed for emission in series.emissions], axis=0)
    # Stretches with known states come first, and those with nothing observed last.
    priority = np.random.default_rng(0).random(stretches[-1] + 1)
    priority += np.bincount(stretches, informative) == 0
    if series.allowed is not None:
        known = np.flatnonzero(np.bincount(stretches, ~series.allowed.all(axis=0)))
        priority[known[np.argsort(priority[known])][: wanted // _STRETCH // 2]] -= 2
    rows = np.flatnonzero(np.isin(stretches, np.argsort(priority)[: wanted // _STRETCH]))
    first = series.first[rows] | (np.diff(rows, prepend=-2) > 1)
    return replace(series.take(rows, first), initial=even)


def _with_offsets(series: Series, eta: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Constants as typical values, about which any offset moves the predictor."""
    moved = {
        label: eta[label] + r.offset - r.offset.mean()
        for r in series.regressions
        if r.offset is not None
        for label in r.labels
    }
    return dict(eta) | moved


def _slope_noise(pilot: SeriesObjective, rng: np.random.Generator) -> np.ndarray:
    """States may differ in their slopes alone, which no split by level would show."""
    noise = np.zeros(pilot.penalties.size)
    for labels, _, _, positions in pilot.series.regressions:
        if labels[0] not in pilot.series.layout.transitions:
            noise[positions[:, 1:]] = 0.3 * rng.standard_normal(positions[:, 1:].shape)
    return noise * pilot.units


def _polished(pilot: SeriesObjective, lambdas: np.ndarray, position: Position) -> Position:
    """A loose search, which leaves a parameter that is heading for a boundary short of it."""
    for _ in range(4):
        try:
            factor = repaired(pilot, pilot.information(position.vector), lambdas)[0]
        except FloatingPointError:
            break
        earlier, position = position, climb(pilot, lambdas, position, factor, 0.05, 15)
        if position.value - earlier.value < _SAME / 5:
            break
    return position


def _in_order(pilot: SeriesObjective, best: Position) -> np.ndarray:
    """With the states ordered by their means, if the likelihood doesn't mind."""
    series, eta = pilot.series, pilot.state_at(best.vector).eta
    order = order_by_mean(series, eta)
    sources = relabelled(series.layout, order)
    if sources is None or (order == np.arange(len(order))).all():
        return best.vector
    moved = {label: eta[source] for label, source in sources.items()}
    vector = pilot.basis.to_working(project(series, moved, len(best.vector)))
    return vector if position_at(pilot, vector).value > best.value - _SAME else best.vector
