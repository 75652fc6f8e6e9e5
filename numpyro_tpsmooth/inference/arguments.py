"""Checks on the counts and seeds that users pass."""

from typing import Any

import numpy as np

from numpyro_tpsmooth.errors import InputError


def is_whole(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def check_count(name: str, value: Any, least: int = 1, *, booleans: bool = False) -> None:
    """With `booleans`, True and False pass as 1 and 0, since programs may rely on that."""
    if not (is_whole(value) or (booleans and isinstance(value, bool))) or value < least:
        raise InputError(f"`{name}` must be a whole number, {least} or more, not {value!r:.60}.")
