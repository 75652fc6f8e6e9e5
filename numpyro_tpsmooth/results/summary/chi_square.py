"""The distribution of a weighted sum of independent chi-square variables."""

import numpy as np

_RAY = np.exp(3j * np.pi / 8)
_STEP = 0.1


def upper_tail(x: float, weights: np.ndarray) -> float:
    """P(Q > x), for Q the sum of positive `weights` times squared standard normal variables.

    It inverts the moment generating function M, by the integral of M(s) exp(-s x) / s. On a ray
    from that function's saddlepoint it hardly oscillates, so even tiny tails keep their digits.
    """
    from scipy.optimize import brentq

    if x <= 1e-20 * weights.max():
        return 1.0
    x, weights = x / weights.max(), weights / weights.max()

    def derivative(s: float) -> float:
        return (weights / (1 - 2 * s * weights)).sum() - x - 1 / s

    # To the left of the pole at zero, the integral is minus the lower tail.
    upper, far = x > weights.sum(), (len(weights) + 4) / x
    ends = (1e-3 / len(weights), 0.5 - 0.1 / (x + 4)) if upper else (-far, -1e-3 / len(weights))
    saddle = brentq(derivative, *ends)
    width = (2 * np.square(weights / (1 - 2 * saddle * weights)).sum() + saddle**-2) ** -0.5
    along = _RAY * width * np.exp(np.arange(-30, 8, _STEP))
    s = saddle + along
    logs = -np.log(1 - 2 * np.outer(s, weights)).sum(axis=1) / 2 - s * x
    integral = _STEP * (np.exp(logs) * along / s).sum().imag / np.pi
    return float(np.clip(integral + (not upper), 0, 1))
