"""Messages between the processes of one fit."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from numpyro_tpsmooth.distributed.messages import from_bytes, to_bytes
from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.devices import own_settings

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
    message = np.frombuffer(to_bytes(outcome), np.uint8)
    lengths = _gathered(np.array(len(message), np.int64))
    # Few distinct lengths mean few compilations.
    padded = np.pad(message, (0, 2 ** int(lengths.max() - 1).bit_length() - len(message)))
    rows = _gathered(padded)
    results = [from_bytes(rows[k, :n].tobytes(), k) for k, n in enumerate(lengths)]
    for result in results:
        if isinstance(result, InputError):
            raise result
    return results


def summed(array: np.ndarray) -> np.ndarray:
    """The sum of every process's array."""
    return _across_processes(_sum, array)


def _gathered(array: np.ndarray) -> np.ndarray:
    return _across_processes(_same, array)


def _across_processes(function: Callable[[Array], Array], array: np.ndarray) -> np.ndarray:
    """A function of the processes' arrays, as the shards of one. Each gets the whole result."""
    one_each = {device.process_index: device for device in reversed(jax.devices())}
    mesh = Mesh([one_each[k] for k in sorted(one_each)], ("processes",))
    divided, copied = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (["processes"], []))
    try:
        with own_settings():
            stacked = jax.make_array_from_process_local_data(divided, array[None])
            return np.array(jax.jit(function, out_shardings=copied)(stacked).addressable_data(0))
    except (RuntimeError, ValueError) as error:
        raise ConnectionError(
            f"Process {jax.process_index()} lost contact with another process of this fit, which "
            "has probably been killed. Start them all again; with `checkpoint`, the fit goes on "
            "from its last round."
        ) from error


def _sum(stacked: Array) -> Array:
    return stacked.sum(axis=0)


def _same(stacked: Array) -> Array:
    return stacked
