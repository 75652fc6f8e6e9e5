"""Shares the cores between pieces of rows.

The matrices in one piece are too small for BLAS to divide well. Its idle threads also spin, and
NumPy and SciPy each have their own, so that left alone they make a fit slower than one core.
"""

import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_LARGE = 1500**2
"""Entries from which a matrix is factorised faster on several threads."""
_MOST = 8
"""More threads than this only wait for Python's lock."""
_AT_WORK = ContextVar("at_work", default=False)


class _Importing:
    """Held for a late import, since a library that is half imported stays broken.

    Ctrl-C would leave it so, and so would threads that enter NumPyro by different modules.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._entered: list[ExitStack] = []

    def __enter__(self) -> None:
        with ExitStack() as stack:
            stack.enter_context(self._lock)
            stack.enter_context(_deferring_ctrl_c())
            self._entered.append(stack.pop_all())

    def __exit__(self, *_: object) -> None:
        self._entered.pop().close()


IMPORTING = _Importing()


@contextmanager
def _deferring_ctrl_c() -> Iterator[None]:
    handler = signal.getsignal(signal.SIGINT)
    # Python runs handlers in the main thread alone.
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    pressed: list[Any] = []
    signal.signal(signal.SIGINT, lambda *event: pressed.append(event))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed:
            handler(*pressed[0])


def small_blas(entries: int = 0) -> AbstractContextManager[Any]:
    """BLAS on one thread for a while, unless the matrices at hand have very many entries."""
    return _blas().limit(limits=1) if entries < _LARGE else nullcontext()


def in_parallel(function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
    """`map`, on as many threads as the user allows BLAS."""
    _keep_freed_memory()
    # A worker that waited for other workers could wait for ever.
    if min(len(items), cores()) < 2 or _AT_WORK.get():
        yield from map(function, items)
        return
    context = copy_context()  # It holds NumPy's error state.
    context.run(_AT_WORK.set, True)
    with small_blas():
        yield from _workers(os.getpid()).map(lambda item: context.copy().run(function, item), items)


@contextmanager
def background(workers: int) -> Iterator[ThreadPoolExecutor]:
    """Threads that nobody waits for on leaving, so that Ctrl-C is heard at once."""
    pool = ThreadPoolExecutor(workers)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False)


def in_background(work: Callable[[], T]) -> Future[T]:
    """Start some work that releases Python's lock, as compiling does."""
    with background(1) as pool:
        return pool.submit(work)


@cache
def _workers(process: int) -> ThreadPoolExecutor:
    """Kept, since new threads spend much of their time getting memory. A fork needs its own."""
    return ThreadPoolExecutor(cores())


@cache
def _keep_freed_memory() -> None:
    """glibc gives freed memory back once it passes twice the largest array freed so far.

    Each piece of rows would then fetch its pages anew, which can take a third of its time.
    """
    np.empty(31 * 2**20, np.uint8)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def cores() -> int:
    """Tools such as joblib set these variables in their workers, to share the cores out."""
    given = [os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")]
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(_MOST, usable or 1, *(int(count) for count in given if count.isdigit()))
