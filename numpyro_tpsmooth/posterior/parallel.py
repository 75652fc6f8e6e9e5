"""Runs chains side by side. Compiled JAX code releases Python's lock, so threads are enough."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_EXCEPTION, wait
from threading import Event
from typing import Any

import jax

from numpyro_tpsmooth.runtime.devices import COMPILER_OPTIONS, own_settings
from numpyro_tpsmooth.runtime.progress import Progress
from numpyro_tpsmooth.runtime.threads import background, cores, in_background

_ONE_CORE = COMPILER_OPTIONS | {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    **(
        {
            "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
            "xla_cpu_experimental_ynn_fusion_type": "",
        }
        if jax.__version_info__ < (0, 13)
        else {}
    ),
}
"""For programs that run side by side: handing their small pieces to threads wastes a quarter.

XLA refuses an option that it doesn't know, so the experimental ones go to known versions alone.
"""


def run_side_by_side(tasks: Sequence[Iterable[None]], bar: Progress) -> None:
    """Exhaust some generators, in 64 bits. Each yield is progress, and a chance to stop."""
    stop, done = Event(), [0] * len(tasks)

    def work(k: int) -> None:
        with own_settings():
            for _ in () if stop.is_set() else tasks[k]:
                done[k] += 1
                if stop.is_set():
                    return

    try:
        with background(min(len(tasks), cores())) as pool:
            pending, shown = {pool.submit(work, k) for k in range(len(tasks))}, 0
        while pending:
            finished, pending = wait(pending, 0.2, FIRST_EXCEPTION)
            for future in finished:
                future.result()
            total = sum(done)
            bar.advance(count=total - shown)
            shown = total
    finally:
        stop.set()


def for_one_core(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """A function in 64 bits, which compiles in the background until it is first called.

    The arrays that it closes over become arguments. As constants they would be copied several
    times over, and JAX's cache on disk would never serve for other data of the same shape.
    """
    with own_settings():
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        data = jax.device_put(traced.consts)

        def with_data(data: Any, *arguments: Any) -> Any:
            results = jax.core.eval_jaxpr(traced.jaxpr, data, *jax.tree.leaves(arguments))
            return jax.tree.unflatten(jax.tree.structure(shapes), results)

        lowered = jax.jit(with_data).lower(data, *examples)
    compiled = in_background(lambda: lowered.compile(_ONE_CORE))
    return lambda *arguments: compiled.result()(data, *arguments)
