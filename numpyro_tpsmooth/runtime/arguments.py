"""Checks on the counts, seeds and levels that users pass."""

from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.runtime.memory import check_memory
from numpyro_tpsmooth.runtime.types import Seed, Whole

if TYPE_CHECKING:
    from typing_extensions import TypeIs

_CHAIN_BYTES = 4000
"""A chain's random stream and its place in the queue."""


def is_whole(value: object, *, booleans: bool = False) -> "TypeIs[Whole]":
    """With `booleans`, True and False pass as 1 and 0, since programs may rely on that."""
    return isinstance(value, int | np.integer) and (booleans or not isinstance(value, bool))


def check_count(name: str, value: object, least: int = 1, *, booleans: bool = False) -> None:
    if not is_whole(value, booleans=booleans) or value < least:
        raise InputError(f"`{name}` must be a whole number, {least} or more, not {value!r:.60}.")


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"`seed` must be a whole number from 0 up, a NumPy Generator or None, not {seed!r:.60}."
        ) from None


def whole_seed(seed: Seed) -> int:
    """The seed as one number, for work that starts several streams from it, or one stream twice."""
    rng = generator(seed)
    return int(seed if is_whole(seed, booleans=True) else rng.integers(2**63))


def check_draws(chains: int, draws: int, bytes_each: int) -> None:
    check_memory(
        f"Keeping {chains:,} chain{'s' * (int(chains) > 1)} of {draws:,} draws, any warm-up "
        "included,",
        int(chains) * (int(draws) * bytes_each + _CHAIN_BYTES),
        "Lower `draws`, `warmup` or `chains`, or do without `log_likelihood` and "
        "`posterior_predictive`, which take a number for each row of each draw.",
    )


def check_level(level: object) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"`level` must lie between 0 and 1, as 0.95 does, not {level!r:.40}.")
    return float(level)
