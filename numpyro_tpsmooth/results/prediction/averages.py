"""The mean of a prediction over groups of rows, taken within each draw."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families.links import IDENTITY
from numpyro_tpsmooth.formula.syntax import DWELL
from numpyro_tpsmooth.results.inputs import grouped, table_of
from numpyro_tpsmooth.results.prediction.bands import Block
from numpyro_tpsmooth.results.prediction.predictions import (
    Arrays,
    Prediction,
    Read,
    made_of,
    plain_rows,
    read_predictors,
    read_values,
)
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.runtime.types import Table

EXACT_CELLS = 2.5e7
"""Up to so many distinct rows times draws, every draw is evaluated at every row."""
_EXTRA_VARIANCE = 0.04
"""What folds may add to an average's variance. A band is then about 2% too wide at most."""
_PILOT_DRAWS = 32
_FOLDS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64])
"""Few choices, since groups with the same number share their work."""


class Shares(NamedTuple):
    """Each group's distinct rows, and the share of the group that each stands for."""

    rows: np.ndarray
    groups: np.ndarray
    weights: np.ndarray

    def take(self, kept: np.ndarray) -> "Shares":
        return Shares(*(x[kept] for x in self))


def groups_of(
    fit: Result, prediction: Prediction, data: Table | None, average_by: Any
) -> tuple[pd.DataFrame, np.ndarray]:
    """The groups' columns, in order, and each row's group."""
    names = [average_by] if isinstance(average_by, str) else average_by
    if not isinstance(names, list | tuple | pd.Index) or not all(isinstance(x, str) for x in names):
        raise InputError(
            "`average_by` takes a column's name or a list of them, and [] for the mean of all "
            f"rows, not {average_by!r:.60}."
        )
    # Lengths of stay that the user didn't choose aren't equally likely, so each keeps its own mean.
    every_dwell = DWELL in prediction.rows.needed and DWELL not in table_of(fit, data)
    return grouped(prediction.rows.frame, [*names, *[DWELL] * every_dwell])


def averaged(
    prediction: Prediction, keys: pd.DataFrame, codes: np.ndarray, *, exact: bool = False
) -> Prediction:
    """Over the rows that are defined. An angle's average is its mean direction."""
    defined = prediction.rows.defined
    places, groups = prediction.split(defined)[1], codes[defined]
    _, first, counts = np.unique(
        groups * len(defined) + places, return_index=True, return_counts=True
    )
    shares = Shares(defined[first], groups[first], counts / np.bincount(groups)[groups[first]])
    angles = {k for k, curve in enumerate(prediction.curves) if curve.angle}
    linear = {
        k: curve
        for k, curve in enumerate(prediction.curves)
        if curve.predictor is not None and curve.link == IDENTITY and not curve.angle
    }

    def read(block: Block, vectors: np.ndarray) -> Arrays:
        found = read_values(block, vectors)
        return {k: np.exp(1j * x) if k in angles else x for k, x in found.items()}

    def shares_of(which: np.ndarray) -> Shares:
        own = shares.take(np.isin(shares.groups, which))
        return own._replace(groups=np.searchsorted(which, own.groups))

    def values(which: np.ndarray, vectors: np.ndarray) -> list[np.ndarray]:
        own = shares_of(which)
        few = len(own.rows) * len(vectors) <= EXACT_CELLS or len(vectors) < 8 * _PILOT_DRAWS
        add = _sums if exact or few or prediction.whole else _sums_by_folds
        sums = add(prediction, own, len(which), read, vectors)
        return [
            np.angle(sums[k]) if k in angles else np.clip(sums[k], *curve.link.bounds)
            for k, curve in enumerate(prediction.curves)
        ]

    def predictors(which: np.ndarray, vectors: np.ndarray) -> Arrays:
        own, reader = shares_of(which), partial(read_predictors, linear)
        return _sums(prediction, own, len(which), reader, vectors) if linear else {}

    curves = [
        curve._replace(predictor=str(k) if k in linear else None, sign=1)
        for k, curve in enumerate(prediction.curves)
    ]
    rows = plain_rows(keys.reset_index(drop=True), defined=np.unique(groups))
    split = made_of(values, prediction.block_rows, predictors)
    return prediction._replace(rows=rows, curves=curves, split=split)


def _weighted_blocks(
    prediction: Prediction, shares: Shares, count: int, draws: int
) -> Iterator[tuple[Block, Any]]:
    """Each with the sparse (groups, rows) matrix of its rows' weights."""
    blocks, places = prediction.split(shares.rows)
    matrix = scipy.sparse.csc_array(
        (shares.weights, (shares.groups, places)), shape=(count, places.max() + 1)
    )
    return ((block, matrix[:, block.rows]) for block in blocks(draws))


def _product(matrix: Any, values: np.ndarray) -> np.ndarray:
    """Values with one row are those of all rows."""
    return matrix.sum(axis=1)[:, None] * values if len(values) == 1 else matrix @ values


def _sums(
    prediction: Prediction, shares: Shares, count: int, read: Read, vectors: np.ndarray
) -> Arrays:
    """(groups, draws)."""
    step = prediction.block_rows(len(shares.rows))
    if prediction.whole and len(vectors) > step:
        parts = [
            _sums(prediction, shares, count, read, vectors[k : k + step])
            for k in range(0, len(vectors), step)
        ]
        return {k: np.hstack([part[k] for part in parts]) for k in parts[0]}
    sums: dict[int, np.ndarray] = {}
    for block, matrix in _weighted_blocks(prediction, shares, count, len(vectors)):
        for k, values in read(block, vectors).items():
            sums[k] = sums.get(k, 0) + _product(matrix, values)
    return sums


def _sums_by_folds(
    prediction: Prediction, shares: Shares, count: int, read: Read, vectors: np.ndarray
) -> Arrays:
    """As `_sums`, but rows and draws are dealt into K folds, and meet only within their own.

    A fold's sum of departures from each row's centre, times K, stands for that of all rows: the
    difference estimator of survey sampling. Its error has the variance (K - 1) sum(w^2 var), so a
    few draws at all rows show how large K may be. The errors of the folds sum to about zero.
    """
    pilot = vectors[np.arange(_PILOT_DRAWS) * len(vectors) // _PILOT_DRAWS]
    sums: dict[int, np.ndarray] = {}
    noise: dict[int, np.ndarray] = {}
    centres: dict[int, list[np.ndarray]] = {}
    for block, matrix in _weighted_blocks(prediction, shares, count, len(pilot)):
        for k, values in read(block, pilot).items():
            sums[k] = sums.get(k, 0) + _product(matrix, values)
            noise[k] = noise.get(k, 0) + _product(matrix**2, values.var(axis=1, keepdims=True))
            centres.setdefault(k, []).append(np.resize(values.mean(axis=1), matrix.shape[1]))
    with np.errstate(divide="ignore", invalid="ignore"):
        room = [_EXTRA_VARIANCE * x.var(axis=1) / noise[k][:, 0] for k, x in sums.items()]
    allowed = 1 + np.fmin.reduce(room, initial=_FOLDS[-1])
    folds = _FOLDS[np.searchsorted(_FOLDS, allowed, "right") - 1][shares.groups]
    places = prediction.split(shares.rows)[1]
    weighted = {k: shares.weights * np.concatenate(x)[places] for k, x in centres.items()}
    dealt = np.random.default_rng(0).permutation(places.max() + 1)[places]
    result = {k: x.mean(axis=1, keepdims=True).repeat(len(vectors), 1) for k, x in sums.items()}
    for size in np.unique(folds):
        for fold in range(size):
            if not (kept := (folds == size) & (dealt % size == fold)).any():
                continue
            own = shares.take(kept)
            for k, values in _sums(prediction, own, count, read, vectors[fold::size]).items():
                centre = np.zeros(count, weighted[k].dtype)
                np.add.at(centre, own.groups, weighted[k][kept])
                result[k][:, fold::size] += size * (values - centre[:, None])
    return result
