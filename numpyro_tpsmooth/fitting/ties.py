"""For starts and labels: which states ties make alike, and which values they hold equal."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from numpyro_tpsmooth.formula.sites import is_intercept
from numpyro_tpsmooth.model.emissions import Emission
from numpyro_tpsmooth.model.series import Series


def alike_states(series: Series, emissions: Sequence[Emission]) -> np.ndarray:
    """A number for each state, from zero. States with one number give these variables the same
    distribution by design, since their parameters are fixed or shared."""
    forms: dict[str | float, Hashable] = {}
    for labels, terms, offset, positions in series.regressions:
        shift = None if offset is None else hash(offset.tobytes())
        for label, row in zip(labels, positions, strict=True):
            parts = sorted((row[term.columns.start], term.covariates) for term in terms)
            forms[label] = tuple(parts), shift
    numbers: dict[Hashable, int] = {}
    states = (
        tuple(forms.get(x, x) for emission in emissions for x in emission.sources[j])
        for j in range(series.states)
    )
    return np.array([numbers.setdefault(state, len(numbers)) for state in states])


def within_ties(
    series: Series, values: Mapping[str, float], weights: Mapping[str, float]
) -> dict[str, float]:
    """The nearest values of constant predictors that their tied intercepts can give."""
    rows = {
        label: own[[term.columns.start for term in terms]]
        for labels, terms, _, positions in series.regressions
        if terms and all(term.tie and is_intercept(term) for term in terms)
        for label, own in zip(labels, positions, strict=True)
        if np.isfinite(values.get(label, np.nan))
    }
    if not rows:
        return dict(values)
    places = np.unique(np.concatenate(list(rows.values())))
    matrix = np.array([np.equal.outer(own, places).sum(axis=0) for own in rows.values()])
    roots = np.sqrt([weights[label] + 1e-6 for label in rows])
    target = np.array([values[label] for label in rows])
    angles = {s[0] for e in series.emissions if e.law.angular for s in e.sources}
    for k in (k for k, label in enumerate(rows) if label in angles):
        # Directions on both sides of pi would average to zero.
        first = target[(matrix @ matrix[k] > 0).argmax()]
        target[k] = first + np.angle(np.exp(1j * (target[k] - first)))
    fitted = matrix @ np.linalg.lstsq(matrix * roots[:, None], target * roots)[0]
    return {**values, **dict(zip(rows, fitted.tolist(), strict=True))}
