"""Rows in which a formula needs no covariates, since nothing that uses it is observed there."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from numpyro_tpsmooth.families import Law
from numpyro_tpsmooth.families.family import by_state
from numpyro_tpsmooth.formula.lags import is_missing
from numpyro_tpsmooth.model.biased import settings_of
from numpyro_tpsmooth.model.first_rows import initial_formulas
from numpyro_tpsmooth.model.specification import Specification, parts_of
from numpyro_tpsmooth.tables import split_tracks
from numpyro_tpsmooth.tables.tracks import track_columns


def optional_rows(
    model: Specification, laws: Sequence[Law], frame: pd.DataFrame, *, responses: bool = True
) -> dict[str, np.ndarray]:
    """For each formula that no transition uses. Without `responses`, nothing is observed."""
    # The chain takes a step into every row.
    needed = {"1", *parts_of(model).transitions.formulas.values()}
    optional: dict[str, np.ndarray] = {}
    for family, law in zip(model.observations.values(), laws, strict=True):
        for parameter, setting in zip(law.parameters, settings_of(family, law), strict=True):
            for formula in {x for x in by_state(setting) if isinstance(x, str)} - needed:
                columns = law.columns_using(parameter)
                unseen = _unseen(frame, columns) if responses else np.ones(len(frame), bool)
                optional[formula] = optional.get(formula, unseen) & unseen
    if set(track_columns(model.track)) <= set(frame.columns):
        for formula in initial_formulas(model):
            tracks = split_tracks(frame, model.track)
            optional[formula] = tracks.restore(~tracks.first)
    return optional


def _unseen(frame: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """A grid has no responses, and is meant to have every covariate."""
    if not all(name in frame.columns for name in columns):
        return np.zeros(len(frame), bool)
    return np.all([is_missing(frame, name) for name in columns], axis=0)
