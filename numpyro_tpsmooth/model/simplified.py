"""The model that a pilot fit uses: without its costly smooths, and on some of the rows."""

from dataclasses import replace

import numpy as np

from numpyro_tpsmooth.chunks import CHUNK
from numpyro_tpsmooth.inference.objective import Penalties
from numpyro_tpsmooth.model.objective import SeriesObjective
from numpyro_tpsmooth.model.priors import Priors
from numpyro_tpsmooth.model.series import Series

_STRETCH = 64
"""Adjacent rows in each piece of a subsample."""
_SMALL = 30
"""An observation parameter with no more coefficients keeps its smooths: they may be all that
tells the states apart."""


def simplified(full: SeriesObjective) -> tuple[SeriesObjective, np.ndarray]:
    """The pilot's objective, and which of the full model's coefficients it has."""
    series, regressions = full.series, []
    for regression in series.regressions:
        labels, terms, _, positions = regression
        small = positions.shape[1] <= _SMALL and not any(term.random for term in terms)
        if labels[0] in series.layout.transitions or not small:
            terms = tuple(term for term in terms if not term.smooth)
        if labels[0] not in series.layout.initial:
            width = terms[-1].columns.stop if terms else 0
            regressions.append(regression._replace(terms=terms, positions=positions[:, :width]))
    kept = np.unique(
        np.concatenate([r.positions.ravel() for r in regressions] + [np.zeros(0, int)])
    )
    regressions = [r._replace(positions=np.searchsorted(kept, r.positions)) for r in regressions]
    even = (1 / series.states,) * series.states
    initial = series.initial if isinstance(series.initial, tuple) else even
    pilot = _subsample(replace(series, regressions=tuple(regressions), initial=initial), even)
    priors = Priors(full.priors.distributions, full.priors.chosen[kept])
    return SeriesObjective(pilot, _kept_penalties(full.penalties, kept), priors), kept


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
