"""Checks on the counts, seeds and levels that users pass."""

from numbers import Real
from typing import Any

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.runtime.memory import check_memory

_CHAIN_BYTES = 4000
"""A chain's random stream and its place in the queue."""


def is_whole(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def check_count(name: str, value: Any, least: int = 1, *, booleans: bool = False) -> None:
    """With `booleans`, True and False pass as 1 and 0, since programs may rely on that."""
    if not (is_whole(value) or (booleans and isinstance(value, bool))) or value < least:
        raise InputError(f"`{name}` must be a whole number, {least} or more, not {value!r:.60}.")


def check_draws(chains: int, draws: int, bytes_each: int) -> None:
    check_memory(
        f"Keeping {chains:,} chain{'s' * (int(chains) > 1)} of {draws:,} draws, any warm-up "
        "included,",
        int(chains) * (int(draws) * bytes_each + _CHAIN_BYTES),
        "Lower `draws`, `warmup` or `chains`, or do without `log_likelihood` and "
        "`posterior_predictive`, which take a number for each row of each draw.",
    )


def check_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"`level` must lie between 0 and 1, as 0.95 does, not {level!r:.40}.")
    return float(level)
