"""The column of known states, in which a code may stand for several."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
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
