"""Tests that a term is zero, in one predictor or in several at once.

Each statistic is a quadratic form in the coefficients, and under the null hypothesis a weighted sum
of chi-square variables. H is the information, S the penalty, and V = (H + S)^-1.

Wood (2013), On p-values for smooth components of an extended generalized additive model,
Biometrika 100, 221-228. Wood (2013), A simple test for random effects in regression models,
Biometrika 100, 1005-1010.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from numpyro_tpsmooth.estimation.estimate import Estimate
from numpyro_tpsmooth.penalty import Penalty
from numpyro_tpsmooth.posterior.laplace import Gaussian, sparse_penalty
from numpyro_tpsmooth.results.summary.chi_square import upper_tail

_TINY = 1e-9
"""The relative size below which an eigenvalue is rounding error."""
_SLIGHT = 0.05
"""A rank's fraction that is too small to round up."""


class Outcome(NamedTuple):
    statistic: float = np.nan
    df: float = np.nan
    p_value: float = np.nan


class Coefficients(NamedTuple):
    """Those of one term in one predictor."""

    positions: np.ndarray
    penalty: Penalty | None

    @property
    def wholly_penalised(self) -> bool:
        return self.penalty is not None and self.penalty.rank == self.penalty.width


@dataclass(frozen=True, eq=False)
class TermTests:
    estimate: Estimate
    gaussian: Gaussian
    random: np.ndarray
    """Which coefficients are random effects."""
    _whitenings: dict[int, np.ndarray] = field(default_factory=dict)

    def of(self, terms: Sequence[Coefficients]) -> Outcome:
        """That all of them are zero."""
        if all(term.penalty is None for term in terms):
            return self._wald(np.concatenate([term.positions for term in terms]))
        if all(term.wholly_penalised for term in terms):
            return self._of_variances(terms)
        return self._of_smooth(terms[0]) if len(terms) == 1 else self._of_smooths(terms)

    def _wald(self, positions: np.ndarray) -> Outcome:
        statistic = np.square(self._whitening(positions) @ self.gaussian.mean[positions]).sum()
        return Outcome(statistic, len(positions), upper_tail(statistic, np.ones(len(positions))))

    def _of_smooth(self, term: Coefficients) -> Outcome:
        """Wald's, with a pseudoinverse of the curve's covariance whose rank need not be whole."""
        components, shares = self._components(term)
        scores, part = components @ self.gaussian.mean[term.positions], shares[-1]
        statistic = float(shares @ scores**2)
        if part == 1:
            return Outcome(statistic, shares.sum(), upper_tail(statistic, shares))
        # The last two components mix, so that the variance is twice the rank, as a chi-square's is.
        cross = np.sqrt(2 * part * (1 - part)) * scores[-2] * scores[-1]
        larger = (1 + part + np.sqrt(1 - part**2)) / 2
        weights = np.append(shares[:-2], [larger, 1 + part - larger])
        # Their signs are arbitrary.
        tails = [upper_tail(statistic + sign * cross, weights) for sign in (1, -1)]
        return Outcome(statistic, shares.sum(), float(np.mean(tails)))

    def _of_smooths(self, terms: Sequence[Coefficients]) -> Outcome:
        """The sum of their statistics, with the correlations between their estimates.

        Ranks are rounded up. Each was chosen by the data, and in a sum their optimism would add up.
        """
        roots, statistic = [], 0.0
        for term in terms:
            components, shares = self._components(term)
            kept = components[shares > _SLIGHT]
            roots.append(kept @ self.gaussian.root[term.positions])
            statistic += np.square(kept @ self.gaussian.mean[term.positions]).sum()
        root = np.vstack(roots)
        return Outcome(statistic, len(root), upper_tail(statistic, _weights(root @ root.T)))

    def _components(self, term: Coefficients) -> tuple[np.ndarray, np.ndarray]:
        """The curve's principal components that the penalty leaves, as rows that give each a
        variance of one, and the share that each has in the rank: one, but for the last."""
        at, root = term.positions, self.gaussian.root
        # The information weights each row of the table by what it says of this predictor.
        sizes, vectors = np.linalg.eigh(self.estimate.point.mode.information.part(at))
        curve = np.sqrt(np.maximum(sizes, 0))[:, None] * vectors.T
        variances, directions = (x[..., ::-1] for x in np.linalg.eigh(_square(curve @ root[at])))
        # This term's part of tr(2F - FF), for F = VH = I - VS.
        columns = root @ root[at].T
        own = self._penalty[np.ix_(at, at)]
        rank = len(at) - np.sum((self._penalty @ columns) * (columns @ own))
        rank = np.clip(np.round(rank, 8), 1, max((variances > _TINY * variances[0]).sum(), 1))
        shares = np.minimum(rank - np.arange(np.ceil(rank)), 1)
        kept = slice(len(shares))
        return (directions[:, kept] / np.sqrt(variances[kept])).T @ curve, shares

    def _of_variances(self, terms: Sequence[Coefficients]) -> Outcome:
        """Twice the log likelihood ratio at the fitted lambdas, b' V^-1 b, which keeps its
        distribution as they go to infinity. Other random effects are taken as random."""
        root, fixed = self.gaussian.root, ~self.random
        for term in terms:
            fixed[term.positions] = True
        scores, bases = [], []
        for at, _ in terms:
            if at[0] not in self._whitenings:
                self._whitenings[at[0]] = self._whitening(at)
            scores.append(self._whitenings[at[0]] @ self.gaussian.mean[at])
            bases.append(self._whitenings[at[0]] @ root[at])
        basis = np.vstack(bases)
        moved = (root @ basis.T) * fixed[:, None]
        # Over repeated samples the covariance is V less V S V, for the S of what stays fixed.
        covariance = _square(basis) - moved.T @ (self._penalty @ moved)
        if len(terms) == 1:
            weights, statistic = _weights(covariance), np.square(scores[0]).sum()
            if not weights.size:
                return Outcome()
            return Outcome(statistic, len(weights), upper_tail(statistic, weights))
        return _on_one_scale(scores, covariance)

    def _whitening(self, positions: np.ndarray) -> np.ndarray:
        """The matrix that gives these coefficients the identity as their posterior covariance."""
        return np.linalg.inv(np.linalg.qr(self.gaussian.root[positions].T, "r").T)

    @cached_property
    def _penalty(self) -> Any:
        return sparse_penalty(self.estimate, self.estimate.record.lambdas)


def _on_one_scale(scores: Sequence[np.ndarray], covariance: np.ndarray) -> Outcome:
    """The sum of several terms' statistics, each scaled to a chi-square's mean and variance.

    Unscaled, the sum would be led by whichever term had the smallest lambda by chance.
    """
    scales, df, start = [], 0.0, 0
    for own in scores:
        weights = _weights(covariance[start:, start:][: len(own), : len(own)])
        scale = weights.sum() / (weights @ weights) if weights.size else 0.0
        scales.append(np.full(len(own), np.sqrt(scale)))
        df, start = df + scale * weights.sum(), start + len(own)
    if not df:
        return Outcome()
    roots = np.concatenate(scales)
    statistic = np.square(roots * np.concatenate(scores)).sum()
    return Outcome(
        statistic, df, upper_tail(statistic, _weights(roots * covariance * roots[:, None]))
    )


def _weights(covariance: np.ndarray) -> np.ndarray:
    """Of the chi-square variables in the squared length of a Gaussian vector."""
    values = np.linalg.eigvalsh(covariance)
    return values[values > max(_TINY * values[-1], 1e-13)]


def _square(root: np.ndarray) -> np.ndarray:
    return root @ root.T
