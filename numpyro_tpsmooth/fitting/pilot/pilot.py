"""Candidates for the optimum: the best of several starts on a simplified model."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.estimation.objective import Lambdas, Vector
from numpyro_tpsmooth.fitting.labelling import Labelling
from numpyro_tpsmooth.fitting.pilot.complete_data import CompleteData
from numpyro_tpsmooth.fitting.pilot.constant_pilot import ConstantPilot
from numpyro_tpsmooth.fitting.pilot.exchanges import Losses
from numpyro_tpsmooth.fitting.pilot.optima import MARGIN, Optima, Optimum
from numpyro_tpsmooth.fitting.pilot.regression_em import RegressionEM
from numpyro_tpsmooth.fitting.pilot.regression_pilot import RegressionPilot
from numpyro_tpsmooth.fitting.pilot.simplified import simplified
from numpyro_tpsmooth.fitting.pilot.split_merge import MANY_STATES
from numpyro_tpsmooth.fitting.pilot.without_hessian import recounted
from numpyro_tpsmooth.fitting.projection import rising_means
from numpyro_tpsmooth.likelihood.objective import SeriesObjective
from numpyro_tpsmooth.model.binding import Binding
from numpyro_tpsmooth.model.series import Series

_MOST_CANDIDATES = 3


class Candidate(NamedTuple):
    """A start for the full model."""

    coefficients: Vector
    lambdas: Lambdas
    """NaN for the default."""
    starts: int
    """How many led to it."""
    credit: float = 0.0


class Earlier(NamedTuple):
    """An earlier fit, as near as this model comes to it."""

    coefficients: Vector
    smoothed_probs: np.ndarray


class Pilot(NamedTuple):
    candidates: list[Candidate]
    """The best first."""
    tried: int
    losses: Mapping[str, Losses]
    """By exchanges of states within a level of each factor."""


def pilot_fit(
    binding: Binding,
    full: SeriesObjective,
    given: Mapping[str, float],
    starts: int | None,
    seed: int,
    earlier: Earlier | None = None,
) -> Pilot:
    pilot, kept, rows = simplified(full)
    optima, rng = Optima(Labelling(pilot)), np.random.default_rng(seed)

    def widened(coefficients: Vector, lambdas: Lambdas) -> tuple[Vector, Lambdas]:
        vector, names = np.zeros(full.penalties.size), pilot.penalties.names
        vector[kept], known = coefficients, dict(zip(names, lambdas, strict=False))
        return vector, np.array([known.get(name, np.nan) for name in full.penalties.names])

    if not len(kept):
        return Pilot([Candidate(*widened(np.zeros(0), np.zeros(0)), 1)], 1, {})
    search: ConstantPilot | RegressionPilot = ConstantPilot(pilot, optima, rng)
    if has_regressions(pilot.series):
        table = binding.frame.iloc[binding.tracks.order[rows]]
        search = RegressionPilot(RegressionEM(CompleteData(pilot), table), optima, rng)
        if earlier is not None:
            search.from_fit(earlier.coefficients[kept], earlier.smoothed_probs[:, rows])
    model, losses = _explore(search, given, starts)
    if not optima.ends:
        return Pilot([Candidate(*widened(np.asarray(search.impossible), np.zeros(0)), 0)], 1, {})
    (best, _), *_ = distinct = optima.distinct()
    candidates = [
        Candidate(*widened(*_ordered(optima, optimum, model)), count, optimum.credit)
        for optimum, count in distinct[: _MOST_CANDIDATES if best.sound else 1]
        if optimum.sound == best.sound and optimum.value > best.value - MARGIN
    ]
    if len(rows) < full.series.rows and full.series.states >= MANY_STATES:
        candidates = [x._replace(coefficients=recounted(full, x.coefficients)) for x in candidates]
    return Pilot(candidates, optima.tried, losses)


def _explore(
    search: ConstantPilot | RegressionPilot, given: Mapping[str, float], starts: int | None
) -> tuple[Optimum | None, Mapping[str, Losses]]:
    """Run the starts. Gives the optimum from the user's own, whose labels are to be kept."""
    series, optima = search.optima.labelling.series, search.optima
    # Guesses differ only in the rows from which they estimate each state's observations.
    known = series.allowed is not None and (series.allowed.sum(axis=0) == 1).all()
    alone = series.states == 1 or not series.emissions or known
    own = alone or tells_states_apart(series, given)
    if own:
        search.from_values(given)
    model = optima.best if optima.ends else None
    # If the user's own values are impossible, that is an error to report, not one to mend.
    guessing = not own or (starts is not None and not alone and model is not None)
    turns = search.from_guesses({} if own else given)
    while guessing and (optima.tried < starts if starts else not search.has_settled()):
        next(turns)
    return model, search.improve(guessing) if optima.ends else {}


def has_regressions(series: Series) -> bool:
    """Whether some observation parameter differs between rows."""
    return any(e.varying.intersection(row) for e in series.emissions for row in e.sources)


def tells_states_apart(series: Series, given: Mapping[str, float]) -> bool:
    """Whether some observation parameter starts at different values in different states."""
    return any(
        len({given.get(s) for s in sources if isinstance(s, str)}) > 1
        for emission in series.emissions
        for sources in zip(*emission.sources, strict=True)
    )


def _ordered(optima: Optima, optimum: Optimum, model: Optimum | None) -> tuple[Vector, Lambdas]:
    """With its means rising, or ranked as those of another optimum are."""
    labelling, lambdas = optima.labelling, optimum.lambdas.copy()
    if model is not None and optima.are_one(model, optimum):
        return model.coefficients, model.lambdas
    series, eta = labelling.series, labelling.series.predictors(optimum.coefficients)
    order = labelling.by_mean(eta)
    if model is not None:
        ranks = np.argsort(rising_means(series, series.predictors(model.coefficients)))
        order = rising_means(series, eta)[ranks]
    if not labelling.is_symmetry(order):
        return optimum.coefficients, lambdas
    for own, source in labelling.lambda_sources(order):
        lambdas[own] = optimum.lambdas[source]
    return labelling.relabelled(optimum.coefficients, order), lambdas
