"""The model that a pilot fit uses: without the transitions' smooths or `dwell()`, on some rows.

It keeps every term of the observations. Without them, the states would form on what they explain.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.estimation.objective import Penalties
from numpyro_tpsmooth.formula.sites import Regression
from numpyro_tpsmooth.formula.syntax import DWELL
from numpyro_tpsmooth.likelihood.objective import SeriesObjective
from numpyro_tpsmooth.model.initial import Fixed
from numpyro_tpsmooth.model.priors import Priors
from numpyro_tpsmooth.model.series import Series
from numpyro_tpsmooth.runtime.chunks import CHUNK

_STRETCH = 64
"""Adjacent rows in each piece of a subsample."""


class Simplified(NamedTuple):
    objective: SeriesObjective
    coefficients: np.ndarray
    """Which of the full model's it has."""
    rows: np.ndarray


def simplified(full: SeriesObjective) -> Simplified:
    series, regressions = full.series, []
    for regression in map(_without_dwell, series.regressions):
        labels, terms, _, positions = regression
        if labels[0] in series.layout.transitions:
            terms = tuple(term for term in terms if not term.smooth)
        if labels[0] not in series.layout.initial:
            width = terms[-1].columns.stop if terms else 0
            regressions.append(regression._replace(terms=terms, positions=positions[:, :width]))
    kept = np.unique(
        np.concatenate([r.positions.ravel() for r in regressions] + [np.zeros(0, int)])
    )
    regressions = [r._replace(positions=np.searchsorted(kept, r.positions)) for r in regressions]
    initial = Fixed(series.initial.states, series.initial.guess())
    markov = series.transitions.markov()
    pilot = replace(series, regressions=tuple(regressions), initial=initial, transitions=markov)
    rows = _subsample(pilot)
    if len(rows) < series.rows:
        # Each stretch is taken as a track of its own.
        first = series.first[rows] | (np.diff(rows, prepend=-2) > 1)
        pilot = replace(pilot.take(rows, first), initial=Fixed.even(initial.states))
    priors = Priors(full.priors.distributions, full.priors.chosen[kept])
    objective = SeriesObjective(pilot, _kept_penalties(full.penalties, kept), priors)
    return Simplified(objective, kept, rows)


def _without_dwell(regression: Regression) -> Regression:
    """The pilot is a Markov chain. An offset takes its mean over the dwells."""
    if regression.dwells == 1:
        return regression
    terms, columns = [], list[int]()
    for term in regression.at_dwell(0).terms:
        if DWELL not in term.covariates:
            own = range(term.columns.start, term.columns.stop)
            terms.append(replace(term, columns=slice(len(columns), len(columns) + len(own))))
            columns += own
    offset = np.asarray(regression.offset).mean(axis=0)
    kept = offset if offset.any() or not terms else None
    return Regression(regression.labels, tuple(terms), kept, regression.positions[:, columns])


def _kept_penalties(penalties: Penalties, kept: np.ndarray) -> Penalties:
    blocks = [block for block in penalties.blocks if np.isin(block.positions, kept).all()]
    used = np.unique([k for block in blocks for k in block.lambdas])
    blocks = [
        block._replace(
            positions=np.searchsorted(kept, block.positions),
            lambdas=np.searchsorted(used, block.lambdas),
        )
        for block in blocks
    ]
    return Penalties(len(kept), tuple(penalties.names[k] for k in used), tuple(blocks))


def _subsample(series: Series) -> np.ndarray:
    """Stretches from all through the table, unless some level of a factor would get too few."""
    wanted = CHUNK * int(np.clip(series.states - 1, 1, 3 + series.states // 12))
    observations = [r for r in series.regressions if r.labels[0] not in series.layout.transitions]
    terms = [term for r in observations for term in r.terms]
    grouped = [x.matrix.width for x in terms if x.random or not x.smooth]
    wanted = max(wanted, 12 * _STRETCH * max(grouped, default=0))
    if series.rows <= 1.5 * wanted:
        return np.arange(series.rows)
    stretches = np.arange(series.rows) // _STRETCH
    informative = np.any([np.zeros(series.rows), *(x.observed for x in series.emissions)], axis=0)
    # Stretches with known states come first, and those with nothing observed last.
    priority = np.random.default_rng(0).random(stretches[-1] + 1)
    priority += np.bincount(stretches, informative) == 0
    if series.allowed is not None:
        known = np.flatnonzero(np.bincount(stretches, ~series.allowed.all(axis=0)))
        priority[known[np.argsort(priority[known])][: wanted // _STRETCH // 2]] -= 2
    return np.flatnonzero(np.isin(stretches, np.argsort(priority)[: wanted // _STRETCH]))
