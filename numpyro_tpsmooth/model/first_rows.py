"""The initial distribution's formula, which reads only each track's first row."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula import Design
from numpyro_tpsmooth.model.specification import Specification, parts_of
from numpyro_tpsmooth.tables import split_tracks


def initial_formulas(model: Specification) -> set[str]:
    return set(parts_of(model).initial.formulas.values()) - {"1"}


def at_first_rows(
    model: Specification, frame: pd.DataFrame, make: Callable[[pd.DataFrame], Design]
) -> Design:
    """`make` sees the first rows alone. In the result, each row is a copy of its track's first."""
    tracks = split_tracks(frame, model.track)
    first = tracks.order[tracks.first]
    try:
        design = make(frame.iloc[np.sort(first)])
    except InputError as error:
        raise InputError(
            f"`initial` reads a table of the first rows of the {len(first):,} tracks. {error}"
        ) from None
    outcomes = [x for key in model.observations for x in (key if isinstance(key, tuple) else [key])]
    if design.lags or {*outcomes, model.known_states}.intersection(design.covariates):
        raise InputError(
            "The formula of `initial` can't have a lag, an observation or the known state: nothing "
            "comes before a track's first state. Use covariates that are known at its first row."
        )
    copies = frame.iloc[tracks.restore(np.repeat(first, tracks.lengths))]
    return design.recipe.at(copies, functions=model.functions)
