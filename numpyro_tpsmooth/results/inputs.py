"""The arguments that a fit's methods share: another table, a posterior, a level and a count."""

from typing import Any

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.results.hidden_series import HiddenSeries
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.runtime.arguments import check_level
from numpyro_tpsmooth.runtime.types import Table
from numpyro_tpsmooth.tables import column, spelling


def table_of(fit: Result, data: Table | None) -> pd.DataFrame:
    """The fitted table, or another one with its columns spelt as the model has them."""
    return fit._predictors.frame if data is None else fit._predictors.read(data)


def check_fit(fit: object) -> Result:
    if not isinstance(fit, Result):
        raise InputError(f"This needs what HMM.fit or efs returns, not {type(fit).__name__}.")
    return fit


def states_of(fit: Result) -> list[Any]:
    """The labels."""
    return list(check_fit(fit)._state_labels)


def series_of(fit: Result, data: Table | None = None, site: str | None = None) -> HiddenSeries:
    return check_fit(fit)._hidden_series(data, site)


def with_columns(frame: pd.DataFrame, columns: dict[str, Any]) -> pd.DataFrame:
    """A new table with these columns added or replaced."""
    frame = frame.copy(deep=False)
    for name, values in columns.items():
        frame[name] = values
    return frame


def grouped(frame: pd.DataFrame, names: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """The combinations of some columns' values, in order, and each row's."""
    columns = {name: column(frame, spelling(name, frame.columns)).array for name in names}
    keys = pd.DataFrame(columns, pd.RangeIndex(len(frame)))
    codes = np.zeros(len(frame), np.intp)
    if names:
        codes = keys.groupby([*columns], dropna=False, observed=True).ngroup().to_numpy()
    return keys.iloc[np.unique(codes, return_index=True)[1]], codes


def shares(total: int, parts: int) -> list[int]:
    """A count, split as evenly as can be."""
    return np.diff(np.arange(parts + 1) * total // parts).tolist()


def tail_levels(level: float) -> np.ndarray:
    """The probabilities below the two ends of an equal-tailed interval."""
    level = check_level(level)
    return np.array([1 - level, 1 + level]) / 2
