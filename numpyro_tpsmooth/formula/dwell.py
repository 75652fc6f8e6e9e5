"""`dwell()`: the rows spent in the state so far, which no fitted table can hold.

A formula reads it as the column "dwell()". A table without that column is read once for each of
its values: all the rows at 1, then all the rows at 2, and so on up to `max_dwell`.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from numpyro_tpsmooth import tables
from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula.syntax import DWELL

MAX_DWELL = "max(dwell())"
"""The key of `max_dwell` among what a recipe has learnt."""


def read_dwell(frame: pd.DataFrame, learned: Mapping[str, Any]) -> tuple[pd.DataFrame, int]:
    """The table, with any such column held at `max_dwell`, and how often to read it."""
    if MAX_DWELL not in learned:
        if DWELL in frame.columns:
            return frame, 1
        raise InputError(
            "dwell() is for the transitions of a tps.HMM with max_dwell=. In a design of your "
            f"own, give it as the column {DWELL!r}, and see tps.semi_markov_matrix."
        )
    if DWELL not in frame.columns:
        return frame, int(learned[MAX_DWELL])
    if (early := tables.numbers(frame, DWELL) <= 0).any():
        raise InputError(
            f"The column {DWELL!r} counts the rows spent in the state from 1, but is less in "
            f"{tables.describe_rows(frame, early)}."
        )
    return frame.assign(**{DWELL: pd.to_numeric(frame[DWELL]).clip(upper=learned[MAX_DWELL])}), 1
