"""Optima that are no answer: a collapsed state, an empty one, and two that coincide."""

from itertools import combinations

import numpy as np

from numpyro_tpsmooth.model.gradient import Pass
from numpyro_tpsmooth.model.series import Series


def collapses(series: Series, state: Pass) -> list[str]:
    """A state whose density has narrowed onto one value, where the likelihood has no bound."""
    messages = []
    for emission in series.emissions:
        law = emission.law
        if law.discrete:
            continue
        used = emission.observed & ~np.isin(emission.y[:, 0], law.atoms)
        values, which = np.unique(emission.y[used, 0], return_inverse=True)
        for j, label in enumerate(series.layout.model.states):
            weights = np.bincount(which, state.smoothing.smoothed[j, used], minlength=1)
            if len(emission.labels(j)) and weights.max() > max(0.999 * weights.sum(), 0.5):
                typical = [float(np.mean(x)) for x in emission.arguments(state.eta, j)]
                gaps = np.diff(values)
                if (law.spread(typical) or np.inf) < 0.1 * (np.median(gaps) if len(gaps) else 1):
                    messages.append(
                        f"the spread of {law.name!r} in state {label!r} has collapsed on the value "
                        f"{values[weights.argmax()]:g}, which {weights.max():.0f} rows hold. If "
                        "that is a code or a detection limit, make it missing or give it a point "
                        "mass (tps.ZeroInflated); otherwise fix that spread, or use fewer states."
                    )
    return messages


def redundancies(series: Series, state: Pass) -> list[str]:
    labels, smoothed = series.layout.model.states, state.smoothing.smoothed
    rows = smoothed.sum(axis=1)
    empty = (rows < 1.5) & (series.states > 1)
    messages = [
        f"State {labels[j]!r} is empty: it is expected to hold {rows[j]:.2g} rows, so its "
        "parameters mean nothing. Use fewer states, or try other starting values."
        for j in np.flatnonzero(empty)
    ]
    log_probs = sum(emission.log_probs(state.eta) for emission in series.emissions)
    observed = np.any([emission.observed for emission in series.emissions], axis=0)
    for i, j in combinations(np.flatnonzero(~empty), 2):
        weights = (smoothed[i] + smoothed[j]) * observed
        with np.errstate(invalid="ignore"):
            difference = np.nan_to_num(np.abs(log_probs[i] - log_probs[j]), posinf=1e3)  # type: ignore[index]
        if weights @ difference < 0.02 * weights.sum():
            messages.append(
                f"States {labels[i]!r} and {labels[j]!r} coincide: they have the same observation "
                "law, so the data can't tell which is which. Use fewer states, or try other "
                "starting values."
            )
    return messages
