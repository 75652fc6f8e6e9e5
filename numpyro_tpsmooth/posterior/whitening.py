"""Coordinates in which the posterior is near a standard normal distribution, whatever the lambdas.

They are only a change of variables: a poor one slows the sampler, but leaves its target alone.
The sampler passes through them at every step, so they take only products, and no factorisation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from numpyro_tpsmooth.estimation.arrow import ArrowFactor
from numpyro_tpsmooth.estimation.estimate import Estimate
from numpyro_tpsmooth.estimation.objective import Block
from numpyro_tpsmooth.penalty import Penalty
from numpyro_tpsmooth.posterior.lambda_priors import LambdaPrior, lambdas_at
from numpyro_tpsmooth.posterior.laplace import Gaussian
from numpyro_tpsmooth.runtime.arrays import Array


class Point(NamedTuple):
    vector: Array
    lambdas: Array
    log_weight: Array
    """The lambdas' log prior and the log Jacobian, up to a constant."""


class Sparse(NamedTuple):
    """A matrix that is zero but for some whole columns, and some square blocks on its diagonal."""

    columns: np.ndarray
    dense: np.ndarray
    stacks: tuple[np.ndarray, ...]
    """The positions of blocks of equal size, as (blocks, size)."""
    blocks: tuple[np.ndarray, ...]

    def times(self, vector: Array) -> Array:
        whole = len(self.columns) == len(vector)
        result = jnp.asarray(self.dense) @ (vector if whole else vector[self.columns])
        for stack, blocks in zip(self.stacks, self.blocks, strict=True):
            result = result.at[stack].add((blocks * vector[stack][:, None]).sum(axis=-1))
        return result


class Smooths(NamedTuple):
    """How the smooths' Gaussian approximations change with the lambdas, if the data's part stays.

    In the coordinates `b + inverse b`, each penalised coefficient has a precision in proportion to
    `data + ratios @ shares`, for the ratios of the lambdas to the fitted ones. At the fit, it is 1.
    """

    basis: Sparse
    inverse: Sparse
    data: np.ndarray
    shares: np.ndarray
    centre: np.ndarray
    """The mode, in those coordinates."""
    plain: np.ndarray
    """The positions of the other coefficients."""
    follow: np.ndarray
    """Their regression on the whole vector, by which an intercept follows its random effects."""

    def change(self, noise: Array, ratios: Array) -> tuple[Array, Array]:
        """Of the draw `mode + noise` as the lambdas move, and the log Jacobian."""
        scale = (self.data + ratios @ self.shares) ** -0.5
        own = (scale - 1) * (noise + self.inverse.times(noise)) + (scale**2 - 1) * self.centre
        change = own + self.basis.times(own)
        return change.at[self.plain].add(self.follow @ change), jnp.log(scale).sum()


@dataclass(frozen=True, eq=False)
class Whitening:
    """The coefficients' coordinates come first, then one for each lambda that is sampled.

    Each smooth widens, narrows and shrinks with its lambdas as its Gaussian approximation would.
    So what the prior governs is non-centred, what the data govern is centred, and there is no
    funnel in either.
    """

    gaussian: Gaussian
    root: Sparse
    lambdas: np.ndarray
    priors: Sequence[LambdaPrior]
    smooths: Smooths | None

    @property
    def size(self) -> int:
        return self.gaussian.root.shape[1] + len(self.priors)

    def __call__(self, position: Array) -> Point:
        count = self.gaussian.root.shape[1]
        noise = self.root.times(position[:count])
        if self.smooths is None:
            return Point(self.gaussian.mean + noise, jnp.asarray(self.lambdas), jnp.zeros(()))
        lambdas, log_prior = lambdas_at(self.priors, position[count:], self.lambdas)
        change, log_jacobian = self.smooths.change(noise, lambdas / self.lambdas)
        return Point(self.gaussian.mean + noise + change, lambdas, log_prior + log_jacobian)


def whitening(estimate: Estimate, gaussian: Gaussian, priors: Sequence[LambdaPrior]) -> Whitening:
    smooths = _smooths(estimate, gaussian, priors) if priors else None
    return Whitening(gaussian, _root(estimate, gaussian), estimate.record.lambdas, priors, smooths)


def _root(estimate: Estimate, gaussian: Gaussian) -> Sparse:
    """With each animal's own coefficients as a block, where the fit has found that shape."""
    root, factor = gaussian.root, estimate.pinned.factor
    if isinstance(factor, ArrowFactor) and root.shape[0] == root.shape[1]:
        head, stacks = factor.shape
        blocks = tuple(root[stack[:, :, None], stack[:, None]] for stack in stacks)
        if sum(map(np.count_nonzero, (root[:, head], *blocks))) == np.count_nonzero(root):
            return Sparse(head, root[:, head], stacks, blocks)
    return Sparse(np.arange(root.shape[1]), root, (), ())


def _smooths(estimate: Estimate, gaussian: Gaussian, priors: Sequence[LambdaPrior]) -> Smooths:
    penalties, lambdas = estimate.objective.penalties, estimate.record.lambdas
    sampled = [prior.position for prior in priors]
    blocks = [block for block in penalties.blocks if np.isin(block.lambdas, sampled).any()]
    blocks = [own for x in blocks if (own := _moving(x, gaussian)).positions.size]
    shares, centre = np.zeros((len(lambdas), penalties.size)), gaussian.mean.copy()
    bases: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
    for at, penalty, which in blocks:
        root, basis = gaussian.root[at], _diagonalising(gaussian.root[at], penalty)
        diagonals: Array = penalty.matrices
        if basis is not None:
            bases.setdefault(len(at), []).append((at, basis))
            root, centre[at] = np.linalg.solve(basis, root), np.linalg.solve(basis, centre[at])
            diagonals = (penalty.times(basis.T) * basis.T[:, None]).sum(axis=-1).T
        own = lambdas[which, None] * np.maximum(diagonals, 0) * np.square(root).sum(axis=1)
        np.add.at(shares, (which[:, None], at), own)
    # Away from a mode of the likelihood itself, the data's precision may be negative.
    shares /= np.maximum(shares.sum(axis=0) + 1e-12, 1)
    stacks, forward = ([np.stack([x[k] for x in same]) for same in bases.values()] for k in (0, 1))
    none = np.zeros(0, int), np.zeros((penalties.size, 0)), tuple(stacks)
    change, inverse = (
        Sparse(*none, tuple(x - np.eye(x.shape[-1]) for x in matrices))
        for matrices in (forward, map(np.linalg.inv, forward))
    )
    moving = np.concatenate([np.zeros(0, int), *(block.positions for block in blocks)])
    data = 1 - shares.sum(axis=0)
    return Smooths(change, inverse, data, shares, centre, *_regression(gaussian, moving))


def _moving(block: Block, gaussian: Gaussian) -> Block:
    """Without the coefficients that are held still."""
    kept, matrices = gaussian.root[block.positions].any(axis=1), block.penalty.matrices
    matrices = matrices[..., kept] if block.penalty.diagonal else matrices[:, kept][..., kept]
    return Block(block.positions[kept], Penalty(matrices), block.lambdas)


def _diagonalising(root: np.ndarray, penalty: Penalty) -> np.ndarray | None:
    """A basis in which a smooth's penalties are diagonal, or None if its own will do.

    With one penalty, so is the covariance. With several, the correlations are left as they are at
    the fit, which is right both where the data govern and where the prior does.
    """
    if penalty.count > 1 and penalty.diagonal:
        return None
    matrices = penalty.dense() / np.abs(penalty.dense()).max(axis=(1, 2), keepdims=True)
    if penalty.count == 1:
        root = np.linalg.qr(root.T, mode="r").T
        return root @ np.linalg.eigh(root.T @ matrices[0] @ root)[1]
    values, vectors = np.linalg.eigh(matrices.sum(axis=0))
    null, scaled = values < 1e-10, vectors / np.sqrt(np.maximum(values, 1e-10))
    mixture = np.tensordot(np.sqrt(np.arange(penalty.count)), matrices, 1)
    rotation = np.linalg.eigh(scaled[:, ~null].T @ mixture @ scaled[:, ~null])[1]
    return np.hstack([vectors[:, null], scaled[:, ~null] @ rotation])


def _regression(gaussian: Gaussian, moving: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    plain = np.setdiff1d(np.arange(len(gaussian.mean)), moving)
    follow, scales = np.zeros((len(plain), len(gaussian.mean))), gaussian.standard_errors[moving]
    rows = gaussian.root[moving] / scales[:, None]
    correlations = rows @ rows.T + 1e-12 * np.eye(len(rows))
    follow[:, moving] = np.linalg.solve(correlations, rows @ gaussian.root[plain].T).T / scales
    return plain, follow
