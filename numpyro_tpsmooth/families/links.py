"""Links between a parameter's natural scale and its linear predictor."""

from dataclasses import dataclass

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.runtime.arrays import Array, Same, namespace

_RANGES = {
    "identity": (-np.inf, np.inf),
    "log": (0.0, np.inf),
    "logit": (0.0, 1.0),
    "atanh": (-1.0, 1.0),
}


@dataclass(frozen=True)
class Link:
    """A link, by name: "identity", "log", "logit" or "atanh". It serves NumPy and JAX alike."""

    name: str

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name not in _RANGES:
            raise InputError(f"There is no link {self.name!r}. Choose from {list(_RANGES)}.")

    @property
    def bounds(self) -> tuple[float, float]:
        """The ends of the natural scale, which the link takes to infinity."""
        return _RANGES[self.name]

    def to_link(self, value: Same) -> Same:
        """The linear predictor: infinite on a bound, and NaN beyond it."""
        xp = namespace(value)
        value = xp.asarray(value, dtype=float)[()] if xp is np else value
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.name == "logit":
                return xp.log(value) - xp.log1p(-value)
            if self.name == "atanh":
                return xp.arctanh(value)
            return xp.log(value) if self.name == "log" else value

    def to_natural(self, eta: Same) -> Same:
        """The parameter that a linear predictor stands for."""
        xp = namespace(eta)
        if self.name == "logit":
            return xp.exp(log_sigmoid(eta))
        if self.name == "atanh":
            return xp.tanh(eta)
        with np.errstate(over="ignore"):
            return xp.exp(eta) if self.name == "log" else eta


def log_sigmoid(eta: Array | float) -> Array:
    """The log of the probability with this logit, which may be infinite."""
    xp = namespace(eta)
    # Two branches, not abs(eta), whose derivative at zero would spoil the second derivative.
    low = eta < 0
    return xp.where(low, eta, 0.0) - xp.log1p(xp.exp(xp.where(low, eta, -eta)))


def log_add(first: Array, second: Array) -> Array:
    """log(exp(first) + exp(second)), with finite derivatives where either is minus infinity."""
    xp = namespace(first, second)
    high, low = xp.where(first > second, first, second), xp.where(first > second, second, first)
    return high + xp.log1p(xp.exp(low - xp.where(high == -np.inf, 0.0, high)))


def log_softmax(values: Same) -> Same:
    """The log of each exponential's share of the last axis."""
    xp = namespace(values)
    shifted = values - xp.max(values, axis=-1, keepdims=True)
    return shifted - xp.log(xp.sum(xp.exp(shifted), axis=-1, keepdims=True))


IDENTITY, LOG, LOGIT, ATANH = (Link(name) for name in _RANGES)
