"""Coordinates in which the posterior is near a standard normal law, whatever the lambdas.

They are only a change of variables: a poor one slows the sampler, but leaves its target alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import biject_to

from numpyro_tpsmooth.estimation.estimate import Estimate
from numpyro_tpsmooth.estimation.objective import Block
from numpyro_tpsmooth.penalty import Penalty
from numpyro_tpsmooth.posterior.lambda_priors import LambdaPrior
from numpyro_tpsmooth.posterior.laplace import Gaussian
from numpyro_tpsmooth.runtime.arrays import Array


class Point(NamedTuple):
    vector: Array
    lambdas: Array
    log_weight: Array
    """The lambdas' log prior, and the log Jacobian up to a constant."""


class Smooth(NamedTuple):
    """One smooth's Gaussian law as its lambdas change, with what the data say held still.

    In the coordinates `inverse @ b`, its precision is `data + sum(ratio_j * penalties[j])`, for
    the ratios of its lambdas to the fitted ones. At the fit, that is the identity.
    """

    block: Block
    root: np.ndarray
    inverse: np.ndarray
    data: np.ndarray
    penalties: np.ndarray
    """With one penalty, both are diagonal, and only their diagonals are kept."""

    def moved(self, draw: Array, mode: np.ndarray, ratios: Array) -> tuple[Array, Array]:
        """A draw at the fitted lambdas to its counterpart at others, and the log Jacobian."""
        noise, centre = self.inverse @ (draw - mode), self.inverse @ mode
        precision = self.data + jnp.tensordot(ratios, self.penalties, 1)
        if self.data.ndim == 1:
            scale = precision**-0.5
            return self.root @ (scale * (noise + scale * centre)), jnp.log(scale).sum()
        lower = jnp.linalg.cholesky(precision)
        shifted = noise + solve_triangular(lower, centre, lower=True)
        value = solve_triangular(lower, shifted, lower=True, trans=1)
        return self.root @ value, -jnp.log(jnp.diag(lower)).sum()


@dataclass(frozen=True, eq=False)
class Whitening:
    """The coefficients' coordinates come first, then one for each lambda that is sampled.

    Each smooth widens, narrows and shrinks with its lambdas as its Gaussian approximation would.
    So what the prior governs is non-centred, what the data govern is centred, and there is no
    funnel in either.
    """

    gaussian: Gaussian
    lambdas: np.ndarray
    priors: Sequence[LambdaPrior]
    smooths: Sequence[Smooth]
    plain: np.ndarray
    """The positions of the unpenalised coefficients."""
    follow: np.ndarray
    """Their regression on the whole vector, by which an intercept follows its random effects."""

    @property
    def size(self) -> int:
        return self.gaussian.root.shape[1] + len(self.priors)

    def __call__(self, position: Array) -> Point:
        mode, root = self.gaussian.mean, self.gaussian.root
        draw = mode + root @ position[: root.shape[1]]
        lambdas, log_weight, vector = jnp.asarray(self.lambdas), jnp.zeros(()), draw
        for k, prior in enumerate(self.priors, root.shape[1]):
            unconstrained = prior.start + prior.spread * position[k]
            transform = biject_to(prior.law.support)
            value = transform(unconstrained)
            lambdas = lambdas.at[prior.position].set(value)
            log_weight += prior.law.log_prob(value) + transform.log_abs_det_jacobian(
                unconstrained, value
            )
        for smooth in self.smooths:
            at, _, which = smooth.block
            values, log_jacobian = smooth.moved(draw[at], mode[at], (lambdas / self.lambdas)[which])
            vector, log_weight = vector.at[at].set(values), log_weight + log_jacobian
        if self.smooths:
            vector = vector.at[self.plain].add(self.follow @ (vector - draw))
        return Point(vector, lambdas, log_weight)


def whitening(estimate: Estimate, gaussian: Gaussian, priors: Sequence[LambdaPrior]) -> Whitening:
    penalties, lambdas = estimate.objective.penalties, estimate.record.lambdas
    sampled = [prior.position for prior in priors]
    blocks = [block for block in penalties.blocks if np.isin(block.lambdas, sampled).any()]
    blocks = [own for x in blocks if (own := _moving(x, gaussian)).positions.size]
    smooths = [_smooth(block, gaussian, lambdas) for block in blocks]
    moving = np.concatenate([np.zeros(0, int), *(block.positions for block in blocks)])
    plain = np.setdiff1d(np.arange(penalties.size), moving)
    follow = np.zeros((len(plain), penalties.size))
    if blocks:
        scales = gaussian.standard_errors[moving]
        rows = gaussian.root[moving] / scales[:, None]
        follow[:, moving] = np.linalg.lstsq(rows.T, gaussian.root[plain].T)[0].T / scales
    return Whitening(gaussian, lambdas, priors, smooths, plain, follow)


def _moving(block: Block, gaussian: Gaussian) -> Block:
    """Without the coefficients that are held still."""
    kept, matrices = gaussian.root[block.positions].any(axis=1), block.penalty.matrices
    matrices = matrices[..., kept] if block.penalty.diagonal else matrices[:, kept][..., kept]
    return Block(block.positions[kept], Penalty(matrices), block.lambdas)


def _smooth(block: Block, gaussian: Gaussian, lambdas: np.ndarray) -> Smooth:
    root = np.linalg.qr(gaussian.root[block.positions].T, mode="r").T
    penalties = root.T @ (lambdas[block.lambdas, None, None] * block.penalty.dense()) @ root
    shrinkage, rotation = np.linalg.eigh(penalties.sum(axis=0))
    root, penalties = root @ rotation, rotation.T @ penalties @ rotation
    # Away from a mode of the likelihood itself, the data's precision may be negative.
    data = np.maximum(1 - shrinkage, 1e-12)
    if block.penalty.count == 1:
        return Smooth(block, root, np.linalg.inv(root), data, np.maximum(shrinkage, 0)[None])
    return Smooth(block, root, np.linalg.inv(root), np.diag(data), penalties)
