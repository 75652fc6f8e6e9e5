"""The parameters that are the same at every row, on the scale on which users read them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from numpyro_tpsmooth.model.emissions import Emission
from numpyro_tpsmooth.model.predictors import stack
from numpyro_tpsmooth.model.series import Eta, Series, varying_predictors
from numpyro_tpsmooth.posterior.arviz_adapter import Axis, Variable
from numpyro_tpsmooth.runtime.arrays import Array, namespace


def natural_parameters(series: Series, eta: Eta[Array]) -> dict[str, Variable[Array]]:
    """Under the names that `start` uses, and for the states in which they are free and constant."""
    first = {label: values.ravel()[:1] for label, values in eta.items()}
    varying = set(varying_predictors(series.regressions))
    parameters = dict(_of_the_chain(series, first, varying))
    for emission in series.emissions:
        parameters.update(_of_a_variable(emission, first, varying, series.layout.model.states))
    return parameters


def _of_the_chain(
    series: Series, eta: Eta[Array], varying: set[str]
) -> Iterator[tuple[str, Variable[Array]]]:
    layout = series.layout
    states, transitions = layout.model.states, series.transitions
    logits = stack(eta, layout.transitions)
    origins = dict(zip(layout.transitions, (i for i, _ in layout.pairs), strict=True))
    rows = sorted(set(origins.values()) - {i for label, i in origins.items() if label in varying})
    if rows:
        matrix = transitions.natural(logits)[..., 0]
        axes = Axis("from_state", [states[i] for i in rows]), Axis("to_state", states)
        yield transitions.site, Variable(matrix[np.array(rows)], axes)
    if (inputs := series.initial.inputs(series)) and varying.isdisjoint(inputs):
        probs = series.initial.probs(series, eta, transitions.take(slice(1)).matrices(logits))
        yield "initial", Variable(probs[:, 0], (Axis("state", states),))


def _of_a_variable(
    emission: Emission, eta: Eta[Array], varying: set[str], states: Sequence[Any]
) -> Iterator[tuple[str, Variable[Array]]]:
    xp = namespace(*eta.values())
    values = [_natural(emission, eta, state) for state in range(len(states))]
    # A parameter may follow from several predictors. To find which, move them and look.
    start = {label: np.full(1, 0.1) for label in eta}
    steps = dict(zip(eta, np.sqrt(np.arange(len(eta)) + 1.0) / 10, strict=True))

    def moves(labels: set[str], state: int) -> set[str]:
        moved = {label: x + steps[label] * (label in labels) for label, x in start.items()}
        before, after = (_natural(emission, point, state) for point in (start, moved))
        return {name for name in before if np.any(before[name] != after[name])}

    constant = [moves(set(eta), j) - moves(varying, j) for j in range(len(states))]
    for parameter in values[0]:
        name = f"{emission.law.name}.{parameter}"
        own = [j for j, names in enumerate(constant) if parameter in names]
        if own:
            axis = Axis(
                "state" if len(own) == len(states) else f"{name}_state", [states[j] for j in own]
            )
            yield name, Variable(xp.concatenate([values[j][parameter] for j in own]), (axis,))


def _natural(emission: Emission, eta: Eta[Array], state: int) -> dict[str, Array]:
    """Angles are not wrapped: draws on both sides of pi would then average to zero."""
    law, arguments = emission.law, emission.arguments(eta, state)
    return law.natural(arguments) | law.directions(arguments)
