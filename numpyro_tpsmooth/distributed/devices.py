"""A fit's heavy parts, sharded over several devices of one process.

Each function here replaces one that is marked `shardable`. No other code knows of devices.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, lru_cache, partial, reduce
from inspect import unwrap
from itertools import islice, pairwise
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.hessian.chain_rule import in_columns
from numpyro_tpsmooth.hessian.coupling import Coupling, RowCoupling, arranged, joined
from numpyro_tpsmooth.hessian.model_matrix import ModelMatrix
from numpyro_tpsmooth.runtime import chunks
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.devices import COMPILER_OPTIONS, REPLACEMENTS, own_settings

_DIVIDED = PartitionSpec("devices")


@contextmanager
def on_devices(devices: Any) -> Iterator[None]:
    """For the user's `devices`, which may be None."""
    ours: dict[Callable[..., Any], Callable[..., Any]] = {
        chunks.call_each: _call_each,
        chunks.scan_forwards: _scan,
        in_columns: _in_columns,
    }
    mesh = None if devices is None else _mesh_of(devices)
    token = REPLACEMENTS.set(
        None if mesh is None else {plain: partial(own, mesh) for plain, own in ours.items()}
    )
    try:
        yield
    finally:
        REPLACEMENTS.reset(token)


def _mesh_of(devices: Any) -> Mesh:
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
    return Mesh(listed, ("devices",))


def _call_each(
    mesh: Mesh, function: Callable[..., Any], calls: Iterator[tuple[Any, ...]]
) -> list[Any]:
    results = []
    while own := list(islice(calls, mesh.size)):
        # A device with no call of its own repeats the last one.
        filled = [*own, *[own[-1]] * (mesh.size - len(own))]
        stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *filled)
        with own_settings():
            sharded = jax.device_put(stacked, NamedSharding(mesh, _DIVIDED))
            outputs = jax.device_get(_compiled(function, mesh)(*sharded))
        results += [_share(outputs, k) for k in range(len(own))]
    return results


def _scan(
    mesh: Mesh,
    step: Callable[..., Any],
    carry: Array,
    arrays: Sequence[np.ndarray],
    starts: np.ndarray | None,
) -> list[np.ndarray]:
    """Cut between tracks, so that each device has about as many rows."""
    rows = max(array.shape[-1] for array in arrays)
    allowed = np.zeros(1, int) if starts is None else np.flatnonzero(starts)
    nearest = [allowed[np.abs(allowed - k * rows / mesh.size).argmin()] for k in range(mesh.size)]
    spans = list(pairwise(np.unique([0, *nearest, rows]).tolist()))
    size = _power_of_two(max(end - begin for begin, end in spans))

    def inputs(begin: int, end: int) -> list[np.ndarray]:
        own = [x if x.shape[-1] < rows else chunks.padded(x[..., begin:end], size) for x in arrays]
        return [chunks.rows_first(x) for x in own]

    results = _call_each(mesh, chunks.scan_with(step), ((carry, inputs(*x)) for x in spans))
    parts = [[x[: b - a] for x in own] for (_, own), (a, b) in zip(results, spans, strict=True)]
    return [chunks.rows_last(np.concatenate(each)) for each in zip(*parts, strict=True)]


def _in_columns(
    mesh: Mesh, coupling: RowCoupling, matrices: Sequence[ModelMatrix], counts: Sequence[int]
) -> Coupling:
    """Each device takes a run of steps."""
    if not matrices:
        return unwrap(in_columns)(coupling, matrices, counts)
    steps = len(coupling.within)
    run, length = _power_of_two(-(-steps // mesh.size)), len(matrices[0].dense) // steps
    calls = []
    for begin in range(0, steps, run):
        count = min(run, steps - begin)
        order = np.where(np.arange(run) < count, np.arange(run), -1)
        rows = np.minimum(begin * length + np.arange(run * length), steps * length - 1)
        part = arranged([coupling.part(slice(begin, begin + count))], order)
        calls.append((part, [ModelMatrix(matrix.dense[rows]) for matrix in matrices]))
    return reduce(joined, _call_each(mesh, _in_columns_with(tuple(counts)), iter(calls)))


@cache
def _in_columns_with(counts: tuple[int, ...]) -> Callable[..., Coupling]:
    return partial(unwrap(in_columns), counts=counts)


@lru_cache(maxsize=512)
def _compiled(function: Callable[..., Any], mesh: Mesh) -> Callable[..., Any]:
    def on_one(*arguments: Any) -> Any:
        return jax.tree.map(lambda array: array[None], function(*_share(arguments, 0)))

    # Devices exchange nothing, so there is nothing to check of how values vary between them.
    mapped = jax.shard_map(
        on_one, mesh=mesh, in_specs=_DIVIDED, out_specs=_DIVIDED, check_vma=False
    )
    return jax.jit(mapped, compiler_options=COMPILER_OPTIONS)


def _share(stacked: Any, k: int) -> Any:
    return jax.tree.map(lambda array: array[k], stacked)


def _power_of_two(least: int) -> int:
    """Work is filled to one, so that few shapes are compiled."""
    return 2 ** (least - 1).bit_length()
