"""Compiles and runs a JAX function, on several devices at once if the user has chosen some."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from numpyro_tpsmooth.errors import InputError

COMPILER_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
"""The older emitters, while XLA has them, compile in half the time and run about as fast."""

_MESH: ContextVar[Mesh | None] = ContextVar("mesh", default=None)
_LANES = PartitionSpec("lanes")


@contextmanager
def own_settings(*, x64: bool = True) -> Iterator[None]:
    """64 bits, and JAX's defaults for whatever else could change a result or stop the work.

    Every use of JAX that we begin is inside this. It holds in this thread alone, and until it
    is left, so the user's own settings stand everywhere else.
    """
    with (
        jax.enable_x64(x64),
        standard_promotion(),
        jax.default_matmul_precision(None),
        # A search tries points where the likelihood is zero or undefined, and then steps back.
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.check_tracer_leaks(False),
        jax.transfer_guard("allow"),
        jax.default_prng_impl("threefry2x32"),
        jax.threefry_partitionable(True),
        jax.legacy_prng_key("allow"),
        jax.debug_key_reuse(False),
    ):
        yield


@contextmanager
def standard_promotion() -> Iterator[None]:
    """NumPy's broadcasting: all that we ask for in code that the user runs, at their precision."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def mesh_of(devices: Any) -> Mesh | None:
    """From the user's `devices`."""
    if devices is None:
        return None
    remedy = "Pass jax.local_devices(), or some of them."
    listed = list(devices) if isinstance(devices, list | tuple | np.ndarray) else []
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise InputError(f"`devices` must be a list of JAX devices, not {devices!r:.60}. {remedy}")
    for device in listed:
        if device.process_index != jax.process_index():
            raise InputError(f"`devices` has {device}, which is another process's. {remedy}")
        if listed.count(device) > 1:
            raise InputError(f"`devices` has {device} more than once. {remedy}")
        if device.platform != listed[0].platform:
            raise InputError(f"`devices` mixes {listed[0]} with {device}. Choose one kind.")
    return Mesh(listed, ("lanes",))


@contextmanager
def sharded_over(mesh: Mesh | None) -> Iterator[None]:
    token = _MESH.set(mesh)
    try:
        yield
    finally:
        _MESH.reset(token)


def lanes() -> int:
    """How many devices were chosen: zero if none were."""
    mesh = _MESH.get()
    return 0 if mesh is None else mesh.size


def side_by_side(function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> list[Any]:
    """`function(*arguments)` for at most one call to each device, all with the same shapes.

    The function's compiled form is kept for as long as the same object is passed.
    """
    mesh = _MESH.get()
    if mesh is None:
        return [_compiled(function, None)(*arguments) for arguments in calls]
    # A device with no call of its own repeats the last one.
    filled = [*calls, *[calls[-1]] * (mesh.size - len(calls))]
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *filled)
    with own_settings():
        sharded = jax.device_put(stacked, NamedSharding(mesh, _LANES))
        results = jax.device_get(_compiled(function, mesh)(*sharded))
    return [_lane(results, k) for k in range(len(calls))]


@lru_cache(maxsize=512)
def _compiled(function: Callable[..., Any], mesh: Mesh | None) -> Callable[..., Any]:
    if mesh is None:
        return jax.jit(function, compiler_options=COMPILER_OPTIONS)

    def on_one(*arguments: Any) -> Any:
        return jax.tree.map(lambda array: array[None], function(*_lane(arguments, 0)))

    # Devices exchange nothing, so there is nothing to check of how values vary between them.
    mapped = jax.shard_map(on_one, mesh=mesh, in_specs=_LANES, out_specs=_LANES, check_vma=False)
    return jax.jit(mapped, compiler_options=COMPILER_OPTIONS)


def _lane(stacked: Any, k: int) -> Any:
    return jax.tree.map(lambda array: array[k], stacked)
