"""Continuous time: predictors are log rates, and a step's matrix is exp(Q * gap).

The exponential is by scaling and squaring. Adding a multiple of the identity to the scaled Q
leaves no negative entry, so its Taylor series and the squares only ever add and multiply
non-negative numbers. Hence small probabilities keep their digits and zeros stay exact. No
eigenvalue is needed, and each row of the table is squared only as often as it needs. Where many
rows have the same rates, `uniformisation.py` is quicker.

Moler and Van Loan (2003, SIAM Review 45, 3-49) describe scaling and squaring.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import chain

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from numpyro_tpsmooth.markov.links import Block, Matrices, Moments, Predictors
from numpyro_tpsmooth.markov.uniformisation import SameRates, with_same_rates
from numpyro_tpsmooth.runtime.arrays import Array, namespace
from numpyro_tpsmooth.runtime.devices import standard_promotion

_SHIFT = 0.25
"""Scaling brings each state's rate of leaving, times the gap, below this."""
_TERMS = 10
"""Of the Taylor series, beyond one for each state: a path may have to pass through them all."""
_ENTRIES = 2**15
"""In a piece of matrices by rows, so that its derivatives stay in the processor's cache."""


@dataclass(frozen=True)
class Rates:
    """Row t's rates hold over the gap that leads into row t. With no gaps, each is one.

    Where a rate times its gap overflows, the matrix is NaN.
    """

    states: int
    pairs: tuple[tuple[int, int], ...]
    """The entry that each predictor governs. Other off-diagonal rates are zero."""

    def generator(self, eta: Predictors) -> Matrices:
        """Q: the rates, with a diagonal that makes each row sum to zero."""
        return _generator(self, namespace(eta).exp(eta))

    def matrices(self, eta: Predictors, gaps: Array | None = None) -> Matrices:
        exposure = _exposure(eta, gaps)
        if namespace(exposure) is not np:
            return _differentiable_exponential(self)(exposure)
        gamma = np.empty((self.states, self.states, exposure.shape[1]), exposure.dtype)
        alike, others = self._alike(eta, gaps, gamma.shape[-1], 0)
        for rows, same in alike:
            gamma[..., rows] = same.matrices()
        with np.errstate(invalid="ignore"):
            for rows, _ in _pieces(self, exposure, others, 1):
                gamma[..., rows] = _exponential(self, exposure.take(rows, axis=1))
        return gamma

    def gradient(
        self, eta: Predictors, gaps: Array | None, gamma: Matrices, gamma_gradient: Matrices
    ) -> Predictors:
        exposure, gamma_gradient = _exposure(eta, gaps), np.where(gamma > 0, gamma_gradient, 0.0)
        result = np.empty(exposure.shape)
        alike, others = self._alike(eta, gaps, exposure.shape[1], 1)
        for rows, same in alike:
            result[:, rows] = same.gradient(gamma_gradient.take(rows, axis=2))
        for rows, squarings in _pieces(self, exposure, others, 1):
            scaled = exposure.take(rows, axis=1) * 0.5**squarings
            path = _Path.of(self, scaled, squarings)
            result[:, rows] = path.backward(gamma_gradient.take(rows, axis=2))[0]
        return result

    def moments(
        self, eta: Predictors, gaps: Array | None, gamma: Matrices, weights: Matrices
    ) -> Moments:
        count, size = len(self.pairs), weights.shape[-1]
        exposure = np.broadcast_to(_exposure(eta, gaps), (count, size))
        gamma_gradient = weights * np.divide(
            1.0, gamma, out=np.zeros(gamma.shape), where=gamma > 1e-280
        )
        by_origin, by_target = np.empty((2, count, self.states, size))
        second = np.empty((count, count, size))
        alike, others = self._alike(eta, gaps, size, 2)
        paths = (
            (rows, _Path.of(self, exposure.take(rows, axis=1) * 0.5**squarings, squarings))
            for rows, squarings in _pieces(self, exposure, others, count)
        )
        for rows, path in chain[tuple[np.ndarray, SameRates | _Path]](alike, paths):
            own = gamma_gradient.take(rows, axis=2)
            changes, second[..., rows] = path.second_order(own)
            changes *= own
            by_origin[..., rows], by_target[..., rows] = changes.sum(axis=2), changes.sum(axis=1)
        return Moments(by_origin, by_target, [Block(np.arange(count), second)])

    def _alike(
        self, eta: Predictors, gaps: Array | None, rows: int, order: int
    ) -> tuple[list[tuple[np.ndarray, SameRates]], np.ndarray]:
        """The sets of rows that share their rates, and the other rows."""
        gaps = np.broadcast_to(1.0 if gaps is None else gaps, rows)
        alike = list(with_same_rates(self.states, self.pairs, eta, gaps, order))
        others = np.ones(rows, bool)
        for own, _ in alike:
            others[own] = False
        return alike, np.flatnonzero(others)


def _exposure(eta: Predictors, gaps: Array | None) -> Predictors:
    """Each rate times its gap."""
    with np.errstate(over="ignore"):
        return namespace(eta, gaps).exp(eta) * (1.0 if gaps is None else gaps)


def _generator(link: Rates, rates: Predictors) -> Matrices:
    xp, each = namespace(rates), range(link.states)
    places = [
        [link.pairs.index((i, j)) if (i, j) in link.pairs else -1 for j in each] for i in each
    ]
    moves = xp.concatenate([rates, xp.zeros((1, rates.shape[1]), rates.dtype)])[np.array(places)]
    return xp.where(_identity(moves) > 0, -moves.sum(axis=1, keepdims=True), moves)


def _squarings(generator: Matrices) -> Float[Array, " rows"]:
    xp = namespace(generator)
    count = xp.ceil(xp.log2(xp.maximum(-generator.min(axis=(0, 1)), _SHIFT) / _SHIFT))
    return xp.where(xp.isfinite(count), count, 0).astype(np.int32)


def _exponential(link: Rates, exposure: Predictors) -> Matrices:
    xp = namespace(exposure)
    generator = _generator(link, exposure)
    squarings, identity = _squarings(generator), _identity(generator)
    shifted = generator * xp.ldexp(xp.ones_like(exposure, shape=()), -squarings) + _SHIFT * identity
    degree = link.states + _TERMS

    def horner(done: Array | int, total: Matrices) -> Matrices:
        return identity + _product(shifted, total) / (degree - done)

    def square(done: Array | int, gamma: Matrices) -> Matrices:
        return xp.where(done < squarings, _normalised(_product(gamma, gamma)), gamma)

    series = _repeat(degree, horner, identity + xp.zeros_like(shifted))
    return _repeat(squarings.max(initial=0), square, _normalised(series))


@cache
def _differentiable_exponential(link: Rates) -> Callable[[Array], Array]:
    return jax.jit(_by_rows(lambda exposure: _exponential(link, exposure)))


def _by_rows(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Differentiates a function of (inputs, rows) through each row's own small Jacobian.

    JAX can't reverse a loop whose length depends on the data, but it can go forward through one.
    """

    def jacobian(inputs: Array) -> Array:
        def column(unit: Array) -> Array:
            return jax.jvp(function, (inputs,), (jnp.broadcast_to(unit[:, None], inputs.shape),))[1]

        return jax.vmap(column, out_axes=-2)(jnp.eye(len(inputs), dtype=inputs.dtype))

    @standard_promotion()
    def jvp(x: tuple[Array], dx: tuple[Array]) -> tuple[Array, Array]:
        return wrapped(*x), (_by_rows(jacobian)(*x) * dx[0]).sum(axis=-2)

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(jvp)
    return wrapped


@dataclass(frozen=True)
class _Path:
    """The steps of `_exponential`, kept so that NumPy can differentiate them with no compiling."""

    changes: Float[np.ndarray, "predictors states states rows"]
    """Of the scaled generator, with each log rate."""
    shifted: Matrices
    sums: list[tuple[int, Matrices]]
    """For each step of Horner's rule, its divisor and the sum that it starts from."""
    roots: list[Matrices]
    """The matrices that are squared, and last the result."""

    @classmethod
    def of(cls, link: Rates, scaled: Predictors, squarings: int) -> "_Path":
        changes = np.zeros((len(scaled), link.states, link.states, scaled.shape[1]))
        for k, (i, j) in enumerate(link.pairs):
            changes[k, i, j], changes[k, i, i] = scaled[k], -scaled[k]
        identity = _identity(changes.sum(axis=0))
        shifted = changes.sum(axis=0) + _SHIFT * identity
        sums, total = [], identity + np.zeros_like(shifted)
        for divisor in range(link.states + _TERMS, 0, -1):
            sums.append((divisor, total))
            total = identity + _product(shifted, total) / divisor
        roots = [_normalised(total)]
        for _ in range(squarings):
            roots.append(_normalised(_product(roots[-1], roots[-1])))
        return cls(changes, shifted, sums, roots)

    def backward(self, adjoint: Matrices) -> tuple[Predictors, list[Matrices]]:
        """The derivative in the log rates, and in each step's product, the last step's first."""
        adjoints = []
        for step in range(len(self.roots) - 1, 0, -1):
            # Rows sum to one, so a row's mean adjoint is idle. Left in, it would keep doubling.
            adjoints.append(adjoint - (adjoint * self.roots[step]).sum(axis=1, keepdims=True))
            root = _transposed(self.roots[step - 1])
            adjoint = _product(adjoints[-1], root) + _product(root, adjoints[-1])
        adjoint, in_shifted = adjoint * np.exp(-_SHIFT), np.zeros(adjoint.shape)
        for divisor, total in reversed(self.sums):
            adjoints.append(adjoint / divisor)
            in_shifted += _product(adjoints[-1], _transposed(total))
            adjoint = _product(_transposed(self.shifted), adjoints[-1])
        return np.einsum("kijt,ijt->kt", self.changes, in_shifted), adjoints

    def second_order(self, adjoint: Matrices) -> tuple[np.ndarray, np.ndarray]:
        """The result's first derivatives, and the sum of its second ones weighted by `adjoint`.

        Each step is a product X Y, which adds dX dY, in both orders, to the second derivative.
        """
        gradient, adjoints = self.backward(adjoint)
        change, in_shifted = np.zeros(self.changes.shape), np.zeros(self.changes.shape)
        for divisor, total in self.sums:
            in_shifted += _product(adjoints.pop(), _transposed(change))
            change = np.add(_product(self.changes, total), _product(self.shifted, change)) / divisor
        half = np.einsum("kijt,lijt->klt", self.changes, in_shifted)
        change *= np.exp(-_SHIFT)
        for root, square in zip(self.roots, self.roots[1:], strict=False):
            half += np.einsum(
                "kijt,lijt->klt", change, _product(adjoints.pop(), _transposed(change))
            )
            change = np.add(_product(change, root), _product(root, change))
            change -= square * change.sum(axis=2, keepdims=True)
        return change, half + half.swapaxes(0, 1) + np.eye(len(half))[..., None] * gradient


def _pieces(
    link: Rates, exposure: Predictors, among: np.ndarray, width: int
) -> Iterator[tuple[np.ndarray, int]]:
    """Sets of those rows that can take the same number of squarings, with that number."""
    if not len(among):
        return
    squarings = _squarings(_generator(link, exposure.take(among, axis=1)))
    # Rates that run away on a plateau need hundreds, and would each be a set of their own.
    squarings = np.where(squarings > 16, squarings + -squarings % 32, squarings)
    size = max(_ENTRIES // (max(width, 1) * link.states**2), 64)
    for count in np.unique(squarings).tolist():
        rows = among[squarings == count]
        for begin in range(0, len(rows), size):
            yield rows[begin : begin + size], count


def _repeat(count: Array | int, step: Callable[[Array | int, Array], Array], value: Array) -> Array:
    if namespace(value) is not np:
        return jax.lax.fori_loop(0, count, step, value)
    for done in range(count):
        value = step(done, value)
    return value


def _product(left: Array, right: Array) -> Array:
    if namespace(left, right) is np:
        return np.einsum("...ijt,...jkt->...ikt", left, right)
    # XLA's batched matrix product is slow for such small matrices.
    return (left[:, :, None] * right).sum(axis=1)


def _normalised(matrices: Matrices) -> Matrices:
    return matrices / matrices.sum(axis=1, keepdims=True)


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-2, -3)


def _identity(like: Matrices) -> np.ndarray:
    return np.eye(len(like), dtype=like.dtype)[..., None]
