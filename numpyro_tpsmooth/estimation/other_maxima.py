"""Looks for a higher maximum of the criterion in the lambdas, on the working model."""

import numpy as np

from numpyro_tpsmooth.estimation.objective import Lambdas
from numpyro_tpsmooth.estimation.working_model import WorkingPoint, update_lambdas

GAIN = 0.05
"""The least rise in `reml` that is worth another search."""
_DIP = 6.0
"""The deepest that is crossed."""
_CHEAP = 300
"""Coefficients up to which every lambda is probed. In larger models, only those at infinity are."""


def higher_point(point: WorkingPoint, free: np.ndarray, stiff: Lambdas) -> WorkingPoint | None:
    """Beyond a dip along one lambda, or uphill from lambdas that are all stiff or all flexible."""
    derivatives, cheap = point.derivatives, point.penalties.size <= _CHEAP
    infinite = (np.abs(derivatives.edf) < 1e-2) & (derivatives.rank > 0.5)
    axes = np.eye(len(free))
    lines = [-axes[j] for j in np.flatnonzero(free & (infinite | cheap))]
    lines += [axes[j] for j in np.flatnonzero(free & ~infinite & cheap)]
    starts = [_beyond_dip(point, line) for line in lines]
    if cheap and free.sum() > 1:
        starts += [point.moved(np.where(free, np.log(stiff) + x, point.rho)) for x in (-9, 2)]
    ends = [_uphill(start, free) for start in starts if start is not None]
    higher = [end for end in ends if end is not None and end.value > point.value + GAIN]
    return max(higher, key=lambda end: end.value, default=None)


def _beyond_dip(point: WorkingPoint, line: np.ndarray) -> WorkingPoint | None:
    """The first point along a line at which the criterion rises again, or levels off."""
    before = point
    for distance in range(2, 30, 2):
        trial = point.moved(point.rho + distance * line)
        if trial is None or trial.value < point.value - _DIP:
            return None
        fallen = trial.value < point.value - GAIN
        if trial.value > before.value + GAIN or (fallen and trial.value > before.value - 1e-3):
            return trial
        before = trial
    return None


def _uphill(start: WorkingPoint, free: np.ndarray) -> WorkingPoint | None:
    """A rise that never turns is no maximum: H is indefinite, and J nears singularity."""
    reach = np.where(free, 20.0, 0.0)
    end = update_lambdas(
        start, start.rho - reach, start.rho + reach, plain=False, steps=15, tolerance=0.02
    )
    return end if np.abs(end.derivatives.gradient[free]).max() < 0.1 else None
