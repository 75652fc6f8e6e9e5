"""A prediction: some curves over a table's rows, as functions of the coefficients.

Averages, contrasts and slopes each make one prediction of others. They then share its bands and
its draws, at both levels and for any posterior.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_tpsmooth.formula.sites import Group, Regression
from numpyro_tpsmooth.posterior.laplace import Gaussian
from numpyro_tpsmooth.results.prediction.bands import (
    CELLS,
    LAPLACE_DRAWS,
    Block,
    Blocks,
    Curve,
    Eta,
)

Split = Callable[[np.ndarray], tuple[Blocks, np.ndarray]]
"""For some of the defined rows: their distinct ones in blocks, and each row's place there."""

Arrays = Mapping[int, np.ndarray]
"""By the curve's position, what broadcasts to (rows, draws)."""


class Scope(NamedTuple):
    """The part of a model that a prediction reads."""

    groups: Sequence[Group]
    excluded: set[str]


class Rows(NamedTuple):
    """A table, as a prediction reads it."""

    frame: pd.DataFrame
    needed: list[str]
    shown: list[str]
    defined: np.ndarray
    """The rows that have all that is needed."""
    regressions: Sequence[Regression]


class Prediction(NamedTuple):
    rows: Rows
    key_names: tuple[str, ...]
    curves: Sequence[Curve]
    split: Split
    whole: bool = False
    """Whether each draw takes a pass over all the rows, however few are wanted."""
    draws: int = LAPLACE_DRAWS

    def block_rows(self, draws: int) -> int:
        return rows_to_hold(len(self.curves), self.whole, draws)


def rows_to_hold(curves: int, whole: bool, draws: int) -> int:
    """At once. More where each block repeats the work for all rows."""
    return max(CELLS * (8 if whole else 1) // (curves * draws), 1)


Read = Callable[[Block, np.ndarray], Arrays]
"""Takes something of a block, at coefficients as rows."""


def read_values(block: Block, vectors: np.ndarray) -> Arrays:
    return dict(enumerate(block.values(vectors)))


def read_predictors(curves: Mapping[int, Curve], block: Block, vectors: np.ndarray) -> Arrays:
    """Some curves on their links' scales, where each is one predictor."""
    eta = block.predictors(vectors) if curves else {}
    return {k: curve.sign * eta[str(curve.predictor)] for k, curve in curves.items()}


def at_rows(prediction: Prediction, which: np.ndarray, read: Read, vectors: np.ndarray) -> Arrays:
    """Each as (len(which), draws)."""
    blocks, places = prediction.split(which)
    found: dict[int, np.ndarray] = {}
    for block in blocks(len(vectors)):
        for k, values in read(block, vectors).items():
            if k not in found:
                found[k] = np.empty((places.max() + 1, len(vectors)))
            found[k][block.rows] = values
    return {k: found.pop(k)[places] for k in list(found)}


def made_of(
    values: Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]],
    block_rows: Callable[[int], int],
    predictors: Callable[[np.ndarray, np.ndarray], Arrays] = lambda *_: {},
    codes: np.ndarray | None = None,
) -> Split:
    """From functions of some rows and the coefficients. Rows with one code have equal values.

    `predictors` gives the linear curves, each of which names its own position as its predictor.
    """

    def block(part: slice, rows: np.ndarray) -> Block:
        def eta(vectors: np.ndarray) -> Eta:
            return {str(k): x for k, x in predictors(rows, vectors).items()}

        return Block(
            part, partial(values, rows), eta, partial(_linear_errors, eta, block_rows, rows)
        )

    def split(which: np.ndarray) -> tuple[Blocks, np.ndarray]:
        own = which if codes is None else codes[which]
        _, first, places = np.unique(own, return_index=True, return_inverse=True)

        def blocks(draws: int) -> Iterator[Block]:
            step = block_rows(draws)
            for part in (slice(k, k + step) for k in range(0, len(first), step)):
                yield block(part, which[first[part]])

        return blocks, places

    return split


def repeated(prediction: Prediction, frame: pd.DataFrame) -> Prediction:
    """A prediction's rows over and over, to the length of a table."""
    count = len(prediction.rows.frame)
    defined = np.flatnonzero(np.isin(np.arange(len(frame)) % count, prediction.rows.defined))
    rows = prediction.rows._replace(frame=frame, defined=defined)
    return prediction._replace(rows=rows, split=lambda which: prediction.split(which % count))


def plain_rows(frame: pd.DataFrame, shown: Any = None, defined: Any = None) -> Rows:
    """Of a table that no formula reads."""
    defined = np.arange(len(frame)) if defined is None else defined
    return Rows(frame, [], list(frame.columns if shown is None else shown), defined, [])


def _linear_errors(
    eta: Callable[[np.ndarray], Eta],
    block_rows: Callable[[int], int],
    rows: np.ndarray,
    gaussian: Gaussian,
) -> Eta:
    """A linear function's variance is the sum of its squared steps along a root's columns."""
    centre, step = eta(gaussian.mean[None]), max(block_rows(len(rows)), 2)
    total = {label: np.zeros(len(rows)) for label in centre}
    for start in range(0, gaussian.root.shape[1], step):
        for label, values in eta(gaussian.mean + gaussian.root.T[start : start + step]).items():
            total[label] += np.square(values - centre[label]).sum(axis=1)
    return {label: np.sqrt(x) for label, x in total.items()}
