"""Checks on the counts and seeds that users pass."""

from typing import Any

import numpy as np

from numpyro_tpsmooth.errors import InputError


def is_whole(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def check_count(name: str, value: Any, least: int = 1) -> None:
    if not is_whole(value) or value < least:
        raise InputError(f"`{name}` must be a whole number, {least} or more, not {value!r:.60}.")
