"""What can be predicted, each as a function of the linear predictors."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families import Law
from numpyro_tpsmooth.families.links import LOGIT
from numpyro_tpsmooth.formula.sites import Group
from numpyro_tpsmooth.markov.semi_markov import long_run_matrices
from numpyro_tpsmooth.model.layout import Layout, Variable
from numpyro_tpsmooth.model.predictors import stack
from numpyro_tpsmooth.results.prediction.bands import Curve, Eta, enclosing_link
from numpyro_tpsmooth.results.prediction.regressions import Quantity
from numpyro_tpsmooth.results.prediction.stationary import stationary_laws


def transition_groups(layout: Layout) -> list[Group]:
    return [group for group in layout.groups if group.labels[0] in layout.transitions]


def observation_groups(layout: Layout) -> list[Group]:
    others = (*layout.transitions, *layout.initial)
    return [group for group in layout.groups if group.labels[0] not in others]


def initial_groups(layout: Layout) -> list[Group]:
    return [group for group in layout.groups if group.labels[0] in layout.initial]


def matrices(layout: Layout, eta: Eta, gap: float | None) -> np.ndarray:
    """(states, states, rows, draws), over a `gap`. With none, as users read them: maybe rates.

    Predictors that are taken at every value of `dwell()` add an axis for it, before the rows.
    """
    part, stacked = layout.parts.transitions, stack(eta, layout.transitions)
    flat = stacked.reshape(len(stacked), -1) if len(stacked) else stacked
    result = part.natural(flat) if gap is None else part.over(gap).matrices(flat)
    return np.asarray(result).reshape(
        *result.shape[:2], *(stacked.shape[1:] if len(stacked) else (1, 1))
    )


def transitions(layout: Layout, gap: float | None) -> Quantity:
    """Probabilities or, as for `matrices`, rates."""
    states, own = layout.model.states, dict(zip(layout.pairs, layout.transitions, strict=True))
    every = [(i, j) for i in range(len(states)) for j in range(len(states))]
    part = layout.parts.transitions
    entries = {x: (LOGIT, None, 1) if gap else part.entry(*x) for x in every}
    possible = np.array([part.fixed.get(x) != 0 for x in every]).reshape(len(states), -1)
    possible = part.reachable if gap and not part.in_rows else possible
    certain = ~possible | (possible.sum(axis=1, keepdims=True) == 1)
    curves = {
        (i, j): Curve((states[i], states[j]), *x, certain=certain[i, j])
        for (i, j), x in entries.items()
        if x
    }

    def values(eta: Eta) -> list[np.ndarray]:
        gamma = matrices(layout, eta, gap)
        # A row of the matrix without covariates needs its quantiles only once.
        moving = {i for (i, _), label in own.items() if len(eta[label]) > 1 or gap}
        return [gamma[i, j] if i in moving else gamma[i, j, :1] for i, j in curves]

    return Quantity(("from_state", "to_state"), list(curves.values()), values, 3 * len(every))


def stationary(layout: Layout) -> Quantity:
    count = len(layout.model.states)
    if not layout.parts.transitions.reachable.all(axis=0).any():
        raise InputError(
            "With these forbidden transitions, where the chain ends up depends on where it "
            "starts, so it has no one stationary distribution. Use state_probs() or forecast()."
        )

    def values(eta: Eta) -> list[np.ndarray]:
        gamma = matrices(layout, eta, None)
        return list(stationary_laws(long_run_matrices(gamma) if gamma.ndim == 5 else gamma))

    curves = [Curve((state,), LOGIT) for state in layout.model.states]
    return Quantity(("state",), curves, values, 4 * count**2 * layout.parts.transitions.dwells)


def initial(layout: Layout) -> Quantity:
    states = layout.model.states

    def values(eta: Eta) -> list[np.ndarray]:
        own = stack(eta, layout.initial)
        probs = layout.parts.initial.distribution(own.reshape(len(own), -1) if len(own) else own)
        return list(np.asarray(probs).reshape(-1, *(own.shape[1:] if len(own) else (1, 1))))

    curves = [Curve((x,), LOGIT, *layout.parts.initial.logit(j)) for j, x in enumerate(states)]
    return Quantity(("state",), curves, values, len(states))


def observations(layout: Layout) -> Quantity:
    states = layout.model.states

    def values(eta: Eta) -> list[np.ndarray]:
        result = []
        for law, sources in layout.variables:
            natural = [law.natural(_arguments(eta, row)) for row in sources]
            result += [np.asarray(own[name]) for name in natural[0] for own in natural]
        return result

    curves = [curve for v in layout.variables for curve in _parameter_curves(v, states)]
    size = len(curves) + sum(len(group.labels) for group in observation_groups(layout))
    return Quantity(("variable", "parameter", "state"), curves, values, size)


def dependence(law: Law, sources: Sequence[str | float]) -> list[list[str]]:
    """For each natural parameter, the predictors that move it in a state with these sources."""
    labels = [source for source in sources if isinstance(source, str)]
    probe = dict(zip(labels, _probe(law), strict=False))
    base = law.natural(_arguments(probe, sources))
    moved = {x: law.natural(_arguments(probe | {x: probe[x] + 1}, sources)) for x in labels}
    return [
        [x for x, other in moved.items() if not np.allclose(other[name], value, 1e-12, 0)]
        for name, value in base.items()
    ]


def _arguments(eta: Eta, sources: Sequence[str | float]) -> list[np.ndarray]:
    return [eta[x] if isinstance(x, str) else np.full((1, 1), x) for x in sources]


def _parameter_curves(variable: Variable, states: Sequence[Any]) -> Iterator[Curve]:
    law, sources = variable
    probe = list(_probe(law))
    unlinked = dict(zip(law.parameters, law.unlink(probe), strict=True))
    for name, values in law.natural(probe).items():
        angle = name in law.circular
        unwrapped = law.directions(probe)[name] if angle else values
        plain = name in unlinked and np.array_equal(unwrapped, unlinked[name])
        link = law.predictors[name] if plain else enclosing_link(np.asarray(values))
        # Where a spline density has no data, a log weight is bounded only from above. Gaussian
        # draws of it pass that bound, and would put all the mass there.
        linearised = not plain and law.penalty is not None
        for state, row in zip(states, sources, strict=True):
            source = row[law.parameters.index(name)] if plain else None
            label = source if isinstance(source, str) else None
            yield Curve((law.name, name, state), link, label, angle=angle, linearised=linearised)


def _probe(law: Law) -> np.ndarray:
    """Widely spread predictors. Laws don't declare how their derived parameters behave."""
    return np.random.default_rng(0).normal(0, 3, (len(law.parameters), 64))
