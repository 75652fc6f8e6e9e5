"""Messages between the processes of one fit."""

from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import cache
from threading import Thread
from typing import Any, TypeVar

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
    lengths = gathered(np.array(len(message), np.int64))
    # Few distinct lengths mean few compilations.
    padded = np.pad(message, (0, 2 ** int(lengths.max() - 1).bit_length() - len(message)))
    rows = gathered(padded)
    results = [from_bytes(rows[k, :n].tobytes(), k) for k, n in enumerate(lengths)]
    for result in results:
        if isinstance(result, InputError):
            raise result
    return results


def summed(array: np.ndarray) -> np.ndarray:
    """The sum of every process's array."""
    return _across_processes(_sum, array)


def gathered(array: np.ndarray) -> np.ndarray:
    return _across_processes(_same, array)


def within(seconds: float, exchange: Callable[[], T]) -> T:
    """A cut link gives no error of its own: the exchange just never ends."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(exchange())
        except Exception as error:
            outcome.set_exception(error)

    Thread(target=run, daemon=True).start()
    if not wait([outcome], seconds).done:
        raise _lost(f"which has not answered for {seconds:.0f} s: its host or the link is down")
    return outcome.result()


def _across_processes(function: Callable[[Array], Array], array: np.ndarray) -> np.ndarray:
    """A function of the processes' arrays, as the shards of one. Each gets the whole result."""
    divided, program = _program(function)
    try:
        with own_settings():
            stacked = jax.make_array_from_process_local_data(divided, array[None])
            return np.array(program(stacked).addressable_data(0))
    except (RuntimeError, ValueError) as error:
        raise _lost("which has probably been killed") from error


@cache
def _program(function: Callable[[Array], Array]) -> tuple[NamedSharding, Callable[..., Any]]:
    one_each = {device.process_index: device for device in reversed(jax.devices())}
    mesh = Mesh([one_each[k] for k in sorted(one_each)], ("processes",))
    divided, copied = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (["processes"], []))
    return divided, jax.jit(function, out_shardings=copied)


def _lost(cause: str) -> ConnectionError:
    return ConnectionError(
        f"Process {jax.process_index()} lost contact with another process of this fit, {cause}. "
        "Start them all again; with `checkpoint`, the fit goes on from its last round."
    )


def _sum(stacked: Array) -> Array:
    return stacked.sum(axis=0)


def _same(stacked: Array) -> Array:
    return stacked
