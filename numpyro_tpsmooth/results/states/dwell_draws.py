"""Dwell times as a prediction, for `Fit.draws`."""

from typing import Any

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families.links import LOG
from numpyro_tpsmooth.results.fit_data import FitData
from numpyro_tpsmooth.results.prediction.bands import Curve
from numpyro_tpsmooth.results.prediction.predictions import Prediction, made_of, plain_rows
from numpyro_tpsmooth.results.states.dwell_times import dwell_function
from numpyro_tpsmooth.runtime.types import Table

_OPTIONS = ("by", "durations", "cycle", "period", "step")


def dwell_prediction(
    self: FitData, what: str, data: Table | None, options: dict[str, Any]
) -> Prediction | None:
    """Its rows are groups, and no table's, so nothing else takes it."""
    if not isinstance(what, str) or what != "dwell_times":
        return None
    if unknown := sorted(options.keys() - set(_OPTIONS)):
        raise InputError(f"'dwell_times' takes {list(_OPTIONS)}, but not {unknown}.")
    groups, lengths, at = dwell_function(self, data, *map(options.get, _OPTIONS))
    durations: list[Any] = [()] if lengths is None else [(x,) for x in lengths.tolist()]
    curves = [Curve((state, *x), LOG) for state in self.model.states for x in durations]

    def values(rows: np.ndarray, vectors: np.ndarray) -> list[np.ndarray]:
        found = at(vectors).reshape(len(durations), -1, len(groups.keys), len(vectors))
        return [x[rows] for by_duration in found.swapaxes(0, 1) for x in by_duration]

    names = ("state", "duration")[: len(curves[0].keys)]
    split = made_of(values, lambda _: len(groups.keys))
    return Prediction(plain_rows(groups.keys), names, curves, split, whole=True)
