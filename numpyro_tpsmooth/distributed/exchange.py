"""Messages between the processes of one fit."""

import pickle
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from numpyro_tpsmooth.errors import InputError

T = TypeVar("T")


def check_processes() -> None:
    if not jax.distributed.is_initialized():
        raise InputError(
            "distributed=True needs jax.distributed.initialize(...) first, in every process."
        )


def from_all(work: Callable[[], T]) -> list[T]:
    """Every process's result, in order. If the input of one is bad, all of them say so."""
    try:
        outcome: T | InputError = work()
    except InputError as error:
        outcome = InputError(f"In process {jax.process_index()}: {error}")
    # Pickles pass only between the user's own processes, which run one script.
    message = np.frombuffer(pickle.dumps(outcome), np.uint8)
    lengths = _gathered(np.array(divmod(len(message), 2**30), np.int32)) @ np.array([2**30, 1])
    # Few distinct lengths mean few compilations.
    padded = np.pad(message, (0, 2 ** int(lengths.max() - 1).bit_length() - len(message)))
    results = [pickle.loads(row[:n]) for row, n in zip(_gathered(padded), lengths, strict=True)]
    for result in results:
        if isinstance(result, InputError):
            raise result
    return results


def _gathered(array: np.ndarray) -> np.ndarray:
    from jax.experimental.multihost_utils import process_allgather

    try:
        return np.asarray(process_allgather(array)).reshape(jax.process_count(), -1)
    except (RuntimeError, ValueError) as error:
        raise ConnectionError(
            f"Process {jax.process_index()} lost contact with another process of this fit, which "
            "has probably been killed. Start them all again; with `checkpoint`, the fit goes on "
            "from its last round."
        ) from error
