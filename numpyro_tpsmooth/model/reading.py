"""A user's table as a model reads it: under the model's names, and with its dates checked."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula.lags import find_lags
from numpyro_tpsmooth.formula.outline import outline
from numpyro_tpsmooth.formula.syntax import parse
from numpyro_tpsmooth.formula.variables import names_of
from numpyro_tpsmooth.model.specification import Specification, parts_of
from numpyro_tpsmooth.runtime.types import Table
from numpyro_tpsmooth.tables import as_frame, column, respelt, spelling, split_tracks
from numpyro_tpsmooth.tables.chronology import check_dates
from numpyro_tpsmooth.tables.tracks import track_columns


def table_for(model: Specification, data: Table, fitted: Collection[Any] = ()) -> pd.DataFrame:
    """The table, with the columns that the model names spelt as the model has them.

    `fitted` are the names in the fitted table, if this is another one.
    """
    names = columns_read(model)
    frame = respelt(as_frame(data), [name for name in names if isinstance(name, str)], fitted)
    for name in names if len(fitted) == 0 else ():
        if spelling(name, frame.columns) != name:
            column(frame, name)  # the model has two spellings, and the table only the other
    return frame


def columns_read(model: Specification) -> list[Any]:
    """Every name under which the model may look for a column."""
    names = [name for key in model.observations for name in _as_tuple(key)]
    names += [name for family in model.observations.values() for name in family.inputs]
    names += [*track_columns(model.track), model.time, model.known_states]
    return [*names, *names_of(_variables(model))]


def check_series(model: Specification, frame: pd.DataFrame) -> None:
    """Warn if the table's dates belie a model that takes each row as the step after the last."""
    in_steps = len(model.states) > 1 or find_lags(map(parse, _variables(model)))
    if in_steps and parts_of(model).transitions.in_rows:
        check_dates(frame, split_tracks(frame, model.track))


def _as_tuple(key: Any) -> tuple[Any, ...]:
    return key if isinstance(key, tuple) else (key,)


def _variables(model: Specification) -> Iterator[str]:
    formulas = [text for part in parts_of(model) for text in part.formulas.values()]
    formulas += [text for family in model.observations.values() for text in family.formulas]
    for formula in dict.fromkeys(formulas):
        with suppress(InputError):  # it is raised again where the formula is set up
            yield from outline(formula).variables
