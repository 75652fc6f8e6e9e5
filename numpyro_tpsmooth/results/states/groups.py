"""Rows gathered by some columns, and tidy tables with a row for each group and state."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.results.inputs import grouped
from numpyro_tpsmooth.runtime.types import Names


class Groups(NamedTuple):
    keys: pd.DataFrame
    codes: np.ndarray

    @classmethod
    def of(cls, frame: pd.DataFrame, names: list[str]) -> "Groups":
        return cls(*grouped(frame, names))

    def sum(self, values: Any) -> np.ndarray:
        """(states, rows) to (states, groups)."""
        return np.stack([np.bincount(self.codes, row) for row in values])

    def table(
        self, states: pd.Index, durations: np.ndarray | None = None, **columns: np.ndarray
    ) -> pd.DataFrame:
        """From arrays of shape (states, groups), or (durations, states, groups)."""
        own = pd.DataFrame({"state": states})
        if durations is not None:
            own = own.merge(pd.DataFrame({"duration": durations}), how="cross")
        for name in {*own, *columns} & {*self.keys}:
            raise InputError(f"The result has a column {name!r} of its own. Rename the table's.")
        table = self.keys.merge(own, how="cross")
        return table.assign(**{name: values.T.ravel() for name, values in columns.items()})


def group_names(by: Names | None) -> list[Any]:
    return [] if by is None else list(dict.fromkeys(by)) if isinstance(by, list | tuple) else [by]
