"""The column of known states, in which a code may stand for several."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.tables import describe_rows, labels

if TYPE_CHECKING:
    from numpyro_tpsmooth.model.specification import Specification


def allowed_states(model: "Specification", frame: pd.DataFrame) -> np.ndarray:
    """(states, rows): False where the state is known to be another."""
    name, censored = str(model.known_states), model.censored or {}
    meanings = {**{state: (state,) for state in model.states}, **censored}
    codes, levels = labels(frame, name, allow_missing=True)
    for code, level in enumerate(levels):
        if level not in meanings:
            raise InputError(
                f"Column {name!r} has {level!r} in {describe_rows(frame, codes == code)}, but the "
                f"states are {list(model.states)}"
                + (f" and the codes in `censored` are {list(censored)}" if censored else "")
                + ". Use those, and leave unknown states missing. If it means one of several "
                f"states, list them with censored={{{level!r}: [...]}}."
            )
    # The code of a missing label is -1.
    sets = [*(meanings[level] for level in levels), model.states]
    return np.array([[state in own for own in sets] for state in model.states])[:, codes]


def check_known(model: "Specification", frame: pd.DataFrame) -> None:
    """That the table to be fitted has the labels on which the model relies."""
    name = str(model.known_states)
    if not model.observations and allowed_states(model, frame).all():
        raise InputError(
            f"The model has no observations, and {name!r} rules out no state in any row, so there "
            "is nothing to fit. Give the states that were seen."
        )
    if model.exact and not set(model.exact) & set(labels(frame, name, allow_missing=True)[1]):
        warn(
            f"exact={list(model.exact)} has no effect, since no row of {name!r} has such a label. "
            "Put it there in each row that is the instant of entering the state."
        )
