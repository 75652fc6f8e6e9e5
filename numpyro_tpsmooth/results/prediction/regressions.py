"""Quantities that are functions of linear predictors, in blocks of rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.families.links import IDENTITY
from numpyro_tpsmooth.formula.sites import Regression, is_intercept, linear_predictor
from numpyro_tpsmooth.posterior.laplace import Gaussian
from numpyro_tpsmooth.results.prediction.bands import CELLS, Block, Blocks, Curve, Eta

Values = Callable[[Eta], Sequence[np.ndarray]]
"""For each curve an array that broadcasts to (rows, draws)."""


class Quantity(NamedTuple):
    key_names: tuple[str, ...]
    curves: Sequence[Curve]
    values: Values
    size: int
    """About how many numbers `values` holds at once for each row and draw."""


def terms(
    regressions: Sequence[Regression], excluded: set[str]
) -> tuple[Quantity, list[Regression]]:
    """Each term becomes a regression of its own."""
    curves, parts = [], []
    for labels, own, _, positions in regressions:
        kept = [term for term in own if term.label not in excluded]
        curves += [Curve((x, t.label), IDENTITY, repr((x, t.label))) for x in labels for t in kept]
        for term in kept:
            names = tuple(repr((label, term.label)) for label in labels)
            alone = replace(term, columns=slice(0, term.matrix.width))
            parts.append(Regression(names, (alone,), None, positions[:, term.columns]))

    def values(eta: Eta) -> list[np.ndarray]:
        return [eta[str(curve.predictor)] for curve in curves]

    return Quantity(("predictor", "term"), curves, values, len(curves)), parts


def row_blocks(quantity: Quantity, regressions: Sequence[Regression], rows: np.ndarray) -> Blocks:
    """For a quantity that each of the regressions' `rows` gives by itself."""
    width = sum(regression.dwells * regression.positions.shape[1] for regression in regressions)

    def blocks(draws: int) -> Iterator[Block]:
        step = max(CELLS // (quantity.size * draws + width + 1), 1)
        roots: dict[str, np.ndarray] = {}
        for part in (slice(start, start + step) for start in range(0, len(rows), step)):
            own = [regression.take(rows[part]) for regression in regressions]
            values, errors = composed(quantity.values, own), partial(_standard_errors, own, roots)
            yield Block(part, values, partial(_at_draws, own), errors)

    return blocks


def composed(
    values: Values, regressions: Sequence[Regression]
) -> Callable[[np.ndarray], Sequence[np.ndarray]]:
    """A function of the predictors, as one of the coefficients."""
    return lambda draws: values(_at_draws(regressions, draws))


def _at_point(regressions: Sequence[Regression], coefficients: np.ndarray) -> Eta:
    eta: dict[str, np.ndarray] = {}
    for labels, terms, offset, positions in regressions:
        values = linear_predictor(terms, offset, coefficients[positions])
        eta |= dict(zip(labels, values[..., None], strict=True))
    return eta


def _matrix(regression: Regression) -> np.ndarray:
    """With one row if nothing varies."""
    if all(map(is_intercept, regression.terms)):
        return np.ones((1, len(regression.terms)))
    return np.hstack([term.matrix.dense() for term in regression.terms])


def _at_draws(regressions: Sequence[Regression], draws: np.ndarray) -> Eta:
    if len(draws) == 1:
        return _at_point(regressions, draws[0])
    eta = {}
    for regression in regressions:
        matrix, offset = _matrix(regression), regression.offset
        for label, positions in zip(regression.labels, regression.positions, strict=True):
            values = matrix @ draws[:, positions].T
            if offset is not None:
                values = (values + offset.reshape(-1, 1)).reshape(*offset.shape, -1)
            eta[label] = values
    return eta


def _standard_errors(
    regressions: Sequence[Regression], roots: dict[str, np.ndarray], gaussian: Gaussian
) -> dict[str, np.ndarray]:
    """`roots` keeps a square root of each predictor's covariance from block to block."""
    errors = {}
    for regression in regressions:
        matrix = _matrix(regression)
        for label, positions in zip(regression.labels, regression.positions, strict=True):
            if label not in roots:
                # Not the covariance itself, which loses all digits for covariates far from zero.
                roots[label] = np.transpose(np.linalg.qr(gaussian.root[positions].T, mode="r"))
            errors[label] = np.linalg.norm(matrix @ roots[label], axis=1)
    return errors
