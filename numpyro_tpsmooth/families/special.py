"""The gamma and Bessel functions in JAX, in the form that densities need.

A density's log-gamma terms cancel when a shape grows (a dispersion near zero, many degrees of
freedom), and take the derivatives' digits with them. With Stirling's formula taken out they cancel
on paper instead.

What is left is smooth in the log of the argument, which is the linear predictor, and ends in
straight lines. So it is kept as a piecewise polynomial, good to about 1e-13: that and its
derivatives compile and run several times faster than JAX's own special functions.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import polynomial

from numpyro_tpsmooth.runtime.arrays import Array, fresh
from numpyro_tpsmooth.runtime.devices import standard_promotion

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)

_REACH, _WIDTH, _DEGREE = 40.0, 0.25, 9
# Stirling's series, in 1/x, 1/x**3, ...: from 8 on, its error is below 1e-15.
_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400)

Exact = Callable[[np.ndarray], np.ndarray]


def stirling_error(log_x: Array) -> Array:
    """log Gamma(x) less Stirling's formula, (x - 1/2) log x - x + log(2 pi) / 2."""
    return _interpolant(_stirling_error, 0, log_x)


def log_i0e(log_x: Array) -> Array:
    """log I0(x) - x, for the modified Bessel function I0."""
    return _interpolant(_log_i0e, 0, log_x)


def log_factorial(count: Array) -> Array:
    """Exactly zero at zero, so that one less P(Y = 0) keeps its digits when the mean is tiny."""
    log_count = jnp.log(jnp.maximum(count, 1.0))
    formula = (count + 0.5) * log_count - count + HALF_LOG_2PI
    return jnp.where(count > 1, formula + stirling_error(log_count), 0.0)


def _stirling_error(x: np.ndarray) -> np.ndarray:
    direct = np.vectorize(math.lgamma)(x) - (x - 0.5) * np.log(x) + x - HALF_LOG_2PI
    return np.where(x < 8, direct, polynomial.polyval(np.maximum(x, 1) ** -2, _SERIES) / x)


def _log_i0e(x: np.ndarray) -> np.ndarray:
    """By its two series, as importing SciPy's would take a tenth of a small model's time."""
    near, far, k = np.minimum(x, 20)[..., None], np.maximum(x, 20)[..., None], np.arange(1, 41)
    power = np.log1p(np.cumprod((near / (2 * k)) ** 2, axis=-1).sum(axis=-1)) - x
    asymptotic = np.log1p(np.cumprod((2 * k - 1) ** 2 / (8 * k * far), axis=-1).sum(axis=-1))
    return np.where(x < 20, power, asymptotic - np.log(x) / 2 - HALF_LOG_2PI)


@cache
def _coefficients(exact: Exact, order: int) -> np.ndarray:
    """A derivative's polynomials, a row for each piece, in the distance from its centre."""
    if order:
        return np.pad(polynomial.polyder(_coefficients(exact, order - 1), axis=1), ((0, 0), (0, 1)))
    nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    centres = np.arange(-_REACH, _REACH + _WIDTH, _WIDTH)
    values = exact(np.exp(centres[:, None] + nodes * _WIDTH / 2))
    scaled = np.linalg.solve(polynomial.polyvander(nodes, _DEGREE), values.T).T
    return scaled / (_WIDTH / 2) ** np.arange(_DEGREE + 1)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _interpolant(exact: Exact, order: int, log_x: Array) -> Array:
    value = _evaluate(fresh(_coefficients(exact, order)), log_x)
    if order:
        return value
    first, last = _coefficients(exact, 1)[[0, -1], 0].tolist()  # the slopes beyond the pieces
    return value + first * jnp.minimum(log_x + _REACH, 0) + last * jnp.maximum(log_x - _REACH, 0)


@_interpolant.defjvp
@standard_promotion()
def _jvp(exact: Exact, order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (log_x,), (change,) = primals, tangents
    return _interpolant(exact, order, log_x), _interpolant(exact, order + 1, log_x) * change


@jax.jit
def _evaluate(coefficients: jax.Array, log_x: Array) -> Array:
    log_x = jnp.clip(log_x, -_REACH, _REACH)
    piece = jnp.floor(log_x * (1 / _WIDTH) + 0.5)
    row = coefficients.at[(piece + _REACH / _WIDTH).astype(np.uint32)].get(mode="clip")
    offset, value = log_x - piece * _WIDTH, row[..., _DEGREE]
    for power in reversed(range(_DEGREE)):
        value = value * offset + row[..., power]
    return value
