"""The gamma function in JAX, in the form that densities need.

A density's log-gamma terms cancel when a shape grows (a dispersion near zero, many degrees of
freedom), and take the derivatives' digits with them. With Stirling's formula taken out they cancel
on paper instead. What is left needs only logs and quotients, which also compile and run much faster
than polygamma functions.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp

from numpyro_tpsmooth.arrays import Array

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)

# Stirling's series, in 1/x, 1/x**3, ...: from _SHIFT on, its error is below 1e-15.
_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_SHIFT = 8


def log_gamma(x: Array) -> Array:
    """log Gamma(x), for positive x."""
    return (x - 0.5) * jnp.log(x) - x + HALF_LOG_2PI + stirling_error(x)


def stirling_error(x: Array) -> Array:
    """log Gamma(x) less Stirling's formula, (x - 1/2) log x - x + log(2 pi) / 2."""
    return _error_derivative(0, x)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _error_derivative(order: int, x: Array) -> Array:
    small = x < _SHIFT
    z = jnp.where(small, x + _SHIFT, x)
    inverse = 1 / z
    series = 0.0
    for index in reversed(range(len(_SERIES))):
        factor = (-1) ** order * math.perm(2 * index + order, order)
        series = series * inverse * inverse + factor * _SERIES[index]
    # Gamma(x + n) = Gamma(x) x (x + 1) ... (x + n - 1) brings a small argument to the series.
    steps = [x + step for step in range(_SHIFT)]
    if order == 0:
        rising = jnp.log(math.prod(steps))
    else:
        rising = _log_derivative_factor(order) * sum((1 / step) ** order for step in steps)
    shift = _formula_derivative(order, z) - _formula_derivative(order, x) - rising
    return series * inverse ** (order + 1) + jnp.where(small, shift, 0.0)


@_error_derivative.defjvp
def _error_jvp(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return _error_derivative(order, x), _error_derivative(order + 1, x) * dx


def _formula_derivative(order: int, x: Array) -> Array:
    """A derivative of (x - 1/2) log x - x."""
    if order == 0:
        return (x - 0.5) * jnp.log(x) - x
    first = jnp.log(x) if order == 1 else _log_derivative_factor(order - 1) / x ** (order - 1)
    return first - 0.5 * _log_derivative_factor(order) / x**order


def _log_derivative_factor(order: int) -> int:
    """The c for which this derivative of log x is c / x**order."""
    return (-1) ** (order - 1) * math.factorial(order - 1)
