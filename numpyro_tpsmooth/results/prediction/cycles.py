"""The periodically stationary law, on the cycle that the fitted series itself goes round.

See Koslik and others (2023), Inference on the state process of periodically inhomogeneous hidden
Markov models for animal behavior.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError, ModelWarning, warn
from numpyro_tpsmooth.model.layout import Layout
from numpyro_tpsmooth.results.fit_data import FitData
from numpyro_tpsmooth.results.prediction.bands import CELLS, Block, Blocks
from numpyro_tpsmooth.results.prediction.covariates import distinct_rows, regressions_at
from numpyro_tpsmooth.results.prediction.quantities import matrices, transition_groups
from numpyro_tpsmooth.results.prediction.regressions import composed
from numpyro_tpsmooth.results.prediction.stationary import periodic_laws
from numpyro_tpsmooth.tables import column, keyed_by_column, numbers, spelling

_FINE_STEPS = 240
"""In a cycle in continuous time."""
_MAX_STEPS = 100_000

Matrices = Callable[[pd.DataFrame], Callable[[np.ndarray], np.ndarray]]
"""On a table, the function from coefficients to (states, states, rows, draws)."""


class Cycle(NamedTuple):
    name: str
    start: float
    """The covariate's values are taken to lie within one period from here."""
    step: float
    """Negative if the covariate counts down."""
    steps: int
    gap: float | None
    """In continuous time, how long a step takes."""

    def phases(self, first: np.ndarray) -> np.ndarray:
        """(steps, cycles): the covariate's values that govern each step."""
        # Rates are taken at the middle of a step, which makes the error of second order.
        counts = np.arange(self.steps)[:, None] - (0 if self.gap is None else 0.5)
        values = first + self.step * counts
        return np.round(self.start + (values - self.start) % abs(self.step * self.steps), 12)


def cyclic_covariates(layout: Layout) -> dict[str, tuple[float, float]]:
    """Those of the transitions that have a cyclic basis, with the ends of its period."""
    recipes = (layout.recipes[group.formula] for group in transition_groups(layout))
    return {name: ends for recipe in recipes for name, ends in recipe.periods.items()}


def find_cycle(fit: FitData, name: str, period: Any = None, step: Any = None) -> Cycle:
    """What isn't given comes from the knots and the fitted table, never from a user's grid."""
    check_lengths(period, step)
    series, model = fit._binding.series, fit.model
    gaps, rows = series.transitions.gaps, fit._layout.parts.initial.cycle_rows
    values = numbers(fit._binding.frame, name)[fit._binding.tracks.order]
    moves = np.diff(values)[~series.first[1:]]
    ends = cyclic_covariates(fit._layout).get(name)
    knots = keyed_by_column(model.knots or {}, fit._binding.frame)
    # Without knots a basis joins the data's ends, so its period is a step short of the cycle's.
    waves = any(name in recipe.cosinor_periods for recipe in fit._layout.recipes.values())
    if period is None and ends is not None and (name in knots or waves or gaps is not None):
        period = ends[1] - ends[0]
    if gaps is not None:
        return _in_continuous_time(name, values, moves, gaps[~series.first], period, step)
    return cycle_of(name, values, moves, period, step, ends, rows)


def check_lengths(period: Any, step: Any) -> None:
    for argument, value in (("period", period), ("step", step)):
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < np.inf):
            raise InputError(f"`{argument}` must be a positive number, not {value!r:.40}.")


def cycle_of(
    name: str,
    values: np.ndarray,
    moves: np.ndarray,
    period: Any,
    step: Any,
    ends: tuple[float, float] | None,
    rows: int | None = None,
) -> Cycle:
    """From a covariate's `moves` within tracks. `rows` and then `ends` are the last resorts."""
    own = _usual(moves if period is None else _shortest(moves, period)) or step
    if own is None:
        raise InputError(
            f"In the fitted table {name!r} doesn't move by a steady amount from row to row, so "
            "the steps of its cycle aren't known. Pass step=, its change from one row to the next."
        )
    if period is None:
        # Where the covariate starts again, it falls short of a step by one period.
        period = _usual(np.abs(own - moves[moves * own < 0]), 0.25 * abs(own))
    if period is None and rows is not None:
        period = abs(own) * rows
    if period is None and ends is not None:
        period = ends[1] - ends[0]
    if period is None:
        raise _unknown_period(name)
    step = own if step is None else np.copysign(step, own)
    steps = round(period / abs(step))
    if not 1 <= steps <= _MAX_STEPS or abs(steps * abs(step) - period) > 0.02 * period:
        raise InputError(
            f"{name!r} moves by {step:g} a row, which makes {period / abs(step):.4g} rows in its "
            f"period of {period:g}. A cycle needs a whole number, up to {_MAX_STEPS}. Check "
            "`knots`, or pass period= and step=."
        )
    step = float(np.sign(step) * period / steps)
    return Cycle(name, values.min() - abs(step) / 2, step, steps, None)


def cycle_blocks(
    cycle: Cycle, covariates: pd.DataFrame, matrices_on: Matrices, size: Callable[[int], int]
) -> tuple[Blocks, np.ndarray]:
    """The blocks, and each row's place in them. Rows on one cycle share its work.

    `size` is how many numbers one step takes, given the number of draws.
    """
    turns = np.round((numbers(covariates, cycle.name) - cycle.start) / cycle.step, 9)
    phase, position = np.round(turns % 1, 9), np.floor(turns).astype(np.int64) % cycle.steps
    held = [covariates[name] for name in covariates if name != cycle.name]
    first, which = distinct_rows([phase, *held], len(covariates))
    # Each cycle is counted from a row of its own, whose value is then exact.
    position = (position - position[first][which]) % cycle.steps
    cells, places = np.unique(which * cycle.steps + position, return_inverse=True)
    origins = numbers(covariates, cycle.name)[first]

    def blocks(draws: int) -> Iterator[Block]:
        count = max(CELLS // (cycle.steps * size(draws)), 1)
        for start in range(0, len(first), count):
            own = slice(start, start + count)
            table = covariates.iloc[np.tile(first[own], cycle.steps)].reset_index(drop=True)
            table[cycle.name] = cycle.phases(origins[own]).ravel()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ModelWarning)  # given already, for the user's rows
                gamma_at = matrices_on(table)
            rows = slice(*np.searchsorted(cells, np.array([start, start + count]) * cycle.steps))
            cycles, steps = np.divmod(cells[rows], cycle.steps)
            yield Block(rows, partial(_laws, gamma_at, cycle, steps, cycles - start))

    return blocks, places


def formula_blocks(
    fit: FitData, cycle: Cycle, covariates: pd.DataFrame, excluded: set[str]
) -> tuple[Blocks, np.ndarray]:
    layout, groups = fit._layout, transition_groups(fit._layout)
    width, entries = (
        sum(group.positions.shape[1] for group in groups),
        len(layout.model.states) ** 2,
    )

    def matrices_on(table: pd.DataFrame) -> Callable[[np.ndarray], Any]:
        regressions = regressions_at(fit._predictors, groups, table, excluded)
        return composed(lambda eta: cast(Any, matrices(layout, eta, cycle.gap)), regressions)

    dwells = layout.parts.transitions.dwells
    return cycle_blocks(
        cycle, covariates, matrices_on, lambda n: (3 * entries * n + width) * dwells
    )


def cycle_name(cycle: Any, cyclic: Iterable[str], needed: list[str], *tables: pd.DataFrame) -> str:
    """`cycle` must be a column of one of the tables."""
    if cycle is None:
        cyclic = [name for name in dict.fromkeys(cyclic) if name in needed]
        if len(cyclic) != 1:
            choice = f": one of {cyclic or needed}" if needed else ""
            raise InputError(f"Name the covariate that goes round, with cycle={choice}.")
        return cyclic[0]
    cycle = spelling(cycle, {name for table in tables for name in table})
    if not isinstance(cycle, str) or not any(cycle in table.columns for table in tables):
        column(tables[0], cycle)
    if needed and cycle not in needed:
        warn(
            f"The transitions depend on {needed}, which are held still, and not on {cycle!r}, so "
            "this is the stationary distribution. If those are functions of the cycle, write them "
            "in the formula, as in cos(2 * pi * hour / 24)."
        )
    return cycle


def _laws(
    gamma_at: Callable[[np.ndarray], np.ndarray],
    cycle: Cycle,
    steps: np.ndarray,
    cycles: np.ndarray,
    vectors: np.ndarray,
) -> Sequence[np.ndarray]:
    gamma = gamma_at(vectors)
    laws = periodic_laws(gamma.reshape(*gamma.shape[:-2], cycle.steps, -1, gamma.shape[-1]))
    return list(laws[:, steps, cycles])


def _in_continuous_time(
    name: str, values: np.ndarray, moves: np.ndarray, gaps: np.ndarray, period: Any, speed: Any
) -> Cycle:
    if period is None:
        raise _unknown_period(name)
    if speed is None and len(gaps):
        short = gaps <= np.quantile(gaps, 0.25)
        speed = np.median(moves[short] % period / gaps[short])
        if np.median(np.abs(_shortest(moves - speed * gaps, period))) > 0.02 * period:
            speed = None
    if not speed:
        raise InputError(
            f"In the fitted table {name!r} doesn't move steadily with time, so the length of its "
            "cycle isn't known. Pass step=, its change in one unit of time."
        )
    step = period / _FINE_STEPS
    return Cycle(name, values.min(), step, _FINE_STEPS, step / speed)


def _shortest(moves: np.ndarray, period: float) -> np.ndarray:
    """Round the cycle, forwards or backwards."""
    return period / 2 - (period / 2 - moves) % period


def _usual(values: np.ndarray, slack: float | None = None) -> float | None:
    """The value that most are close to, if there is one and it isn't zero."""
    middle = float(np.median(values)) if len(values) else 0.0
    close = np.abs(values - middle) <= (0.25 * abs(middle) if slack is None else slack)
    return middle if middle and close.mean() > 0.6 else None


def _unknown_period(name: str) -> InputError:
    return InputError(
        f"The period of {name!r} isn't known: it has no cyclic term with `knots`, and doesn't "
        "start again regularly in the fitted table. Pass period=, in its own units."
    )
