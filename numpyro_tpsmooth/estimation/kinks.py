"""Recognises a search that has stalled where the gradient jumps, as a Laplace prior's does."""

from collections.abc import Callable, Sequence

import numpy as np

_STEPS = (1e-6, 1e-3)
"""How near to a kink a search may have stopped."""


def at_kinks(gradient: Callable[[np.ndarray], np.ndarray], vector: np.ndarray) -> np.ndarray:
    """For each entry. A smooth gradient falls twice as far over twice the distance."""
    found = np.zeros(len(vector), bool)
    for step in _STEPS:
        near, far = (gradient(vector - h) - gradient(vector + h) for h in (step, 2 * step))
        with np.errstate(invalid="ignore"):
            found |= (near > 1e-3) & (np.abs(far - near) < 0.02 * near)
    return found


def kink_failure(density: str, held: Sequence[str]) -> str:
    return (
        f"{density} has a kink, and holds {', '.join(held[:4])}{', ...' * (len(held) > 4)} at it. "
        "The posterior has no Hessian there, and so no standard errors. Use a smooth prior, such "
        "as dist.SoftLaplace or dist.Normal, or leave out what it holds."
    )
