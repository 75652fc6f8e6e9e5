"""Runs chains side by side. Compiled JAX code releases Python's lock, so threads are enough."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_EXCEPTION, wait
from threading import Event

from numpyro_tpsmooth.runtime.devices import own_settings
from numpyro_tpsmooth.runtime.progress import Progress
from numpyro_tpsmooth.runtime.threads import background, cores, in_background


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


def meanwhile(behind: Callable[[], object], in_front: Callable[[], object]) -> None:
    """Do two things at once, as compiling keeps only one core busy."""
    future = in_background(behind)
    in_front()
    future.result()
