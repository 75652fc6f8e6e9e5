"""Whether `max_dwell` stops a hazard that is still changing, while many stays go on."""

from collections.abc import Callable

import numpy as np

from numpyro_tpsmooth.formula.sites import linear_predictor
from numpyro_tpsmooth.likelihood.objective import SeriesObjective

_SHARE, _COUNT = 0.05, 10
"""So many of a state's stays must outlast `max_dwell` for it to matter."""
_CHANGE = 0.1
"""In the logit, if it went on changing for as long as those stays do."""


def max_dwell_concerns(
    objective: SeriesObjective, vector: np.ndarray, root: Callable[[], np.ndarray]
) -> list[str]:
    """`root` gives a square root of the coefficients' covariance."""
    series, layout = objective.series, objective.series.layout
    if series.transitions.dwells == 1:
        return []
    evaluation, each = objective.evaluation_at(vector), np.arange(series.states)
    counts = evaluation.chain.gamma * evaluation.posterior.gamma_gradient
    stays = counts[each, each]
    begun = counts.sum(axis=(0, 2, 3)) - stays.sum(axis=(1, 2))
    begun += evaluation.posterior.smoothed_probs[:, series.first].sum(axis=1)
    # Each stay that outlasts `max_dwell` ends there, unless its track ends first.
    at_end = counts[:, :, -1].sum(axis=1)
    longer = stays[:, -2].sum(axis=1) * stays[:, -1].sum(axis=1) / (at_end.sum(axis=1) + 1e-300)
    origins = {label: i for label, (i, _) in zip(layout.transitions, layout.pairs, strict=True)}
    coefficients, found = objective.basis.to_coefficients(vector), []
    for regression in (r for r in series.regressions if r.dwells > 1 and r.terms):
        before, last = (regression.at_dwell(regression.dwells - k) for k in (2, 1))
        for label, positions in zip(regression.labels, regression.positions, strict=True):
            i = origins[label]
            if longer[i] < max(_COUNT, _SHARE * begun[i]):
                continue
            weights, own = at_end[i][None] / at_end[i].sum(), coefficients[positions][None]
            ends = [linear_predictor(x.terms, x.offset, own) for x in (before, last)]
            change = float(((ends[1] - ends[0]) * weights).sum())
            rows = [
                np.hstack([t.matrix.transpose_dot(weights) for t in x.terms])
                for x in (before, last)
            ]
            error = np.linalg.norm((rows[1] - rows[0]) @ root()[positions])
            if abs(change) > max(2 * error, _CHANGE * longer[i] / at_end[i].sum()):
                trend = "rising" if change > 0 else "falling"
                found.append(f"{label} ({trend}; {longer[i] / begun[i]:.0%} of stays last longer)")
    if not found:
        return []
    dwells = series.transitions.dwells
    return [
        f"At max_dwell={dwells} the hazard is still changing, but the model holds it constant from "
        f"there on: {', '.join(found)}. Fit again with max_dwell={2 * dwells}, and compare `aic`."
    ]
