"""The objective that is the sum of all the processes' own."""

from collections.abc import Callable
from enum import IntEnum
from functools import reduce
from operator import add
from threading import Lock
from time import monotonic
from typing import Any, TypeVar
from zlib import crc32

import jax
import numpy as np
import pandas as pd

from numpyro_tpsmooth.distributed.exchange import from_all, gathered, summed, within
from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.estimation.arrow import ArrowInformation
from numpyro_tpsmooth.estimation.dense import DenseInformation
from numpyro_tpsmooth.estimation.objective import Basis, Information, Penalties, Vector
from numpyro_tpsmooth.likelihood.objective import SeriesObjective
from numpyro_tpsmooth.likelihood.sparsity import find_sparsity
from numpyro_tpsmooth.model.binding import bind_table
from numpyro_tpsmooth.model.priors import Priors
from numpyro_tpsmooth.runtime.memory import check_memory

T = TypeVar("T")

PARTIAL = (
    "This needs all the rows, and a distributed fit holds only some of them. Where they fit in "
    "one process, call model.fit(table, lambdas=fit.lambdas) there."
)
PATIENCE = 60.0
"""Seconds that a process waits, beyond ten times what the others' work should take."""


class _Work(IntEnum):
    NONE = 0
    VALUE = 1
    GRADIENT = 2
    HESSIAN = 3


class SummedObjective:
    """`agreed` is on the agreed table, and `frame` holds this process's tracks."""

    def __init__(self, agreed: SeriesObjective, frame: pd.DataFrame) -> None:
        def bind() -> int:
            self.binding = bind_table(agreed.series.layout, frame)
            return len(frame)

        self.agreed = agreed
        counts = from_all(bind)
        self.rows, self._largest_share = sum(counts), max(counts) / len(frame)
        flat = Priors((), np.full(self.penalties.size, -1))
        priors = agreed.priors if jax.process_index() == 0 else flat
        self.own = SeriesObjective(self.binding.series, self.penalties, priors, like=agreed.raw)
        self.sparsity = find_sparsity(self.own.raw, self.penalties, from_all)
        size = self.penalties.size
        entries = size**2 if self.sparsity is None else self.sparsity.shape.entries
        from_all(lambda: check_memory(f"Summing Hessians of {size:,} coefficients", 80 * entries))
        # Once the fit has returned, the other processes may be doing something else.
        self.finished = False
        self._leading, self._lock, self._last_exchange = False, Lock(), monotonic()

    @property
    def penalties(self) -> Penalties:
        return self.agreed.penalties

    @property
    def units(self) -> Vector:
        return self.agreed.units

    @property
    def basis(self) -> Basis:
        return self.agreed.basis

    def log_likelihood(self, vector: Vector) -> float:
        return float(self._ask(_Work.VALUE, vector))

    def value_and_gradient(self, vector: Vector) -> tuple[float, Vector]:
        total = self._ask(_Work.GRADIENT, vector)
        return float(total[0]), total[1:]

    def information(self, vector: Vector) -> Information:
        total = self._ask(_Work.HESSIAN, vector)
        if self.sparsity is None:
            return DenseInformation(total)
        return ArrowInformation(total, self.sparsity.shape)

    def on_first(self, task: Callable[[], T]) -> T:
        """The first process does a task that calls this objective, and the others serve it.

        A sampler's threads ask in no fixed order, so the processes couldn't keep in step. All
        must call this, and all get the result, which must be plain data.
        """
        nothing = np.zeros(self.penalties.size + 1)

        def lead() -> T:
            self._leading = True
            try:
                return task()
            finally:
                with self._lock:
                    self._leading = False
                    self._exchanged(lambda: summed(nothing))

        def serve() -> Any:
            while (request := summed(nothing))[0]:
                self._total(_Work(int(request[0])), request[1:])

        from_all(lambda: None)  # however long the others take to come here
        self._last_exchange = monotonic()
        return from_all(serve if jax.process_index() else lead)[0]

    def _ask(self, work: _Work, vector: Vector) -> Any:
        with self._lock:
            if self._leading:
                self._exchanged(lambda: summed(np.r_[work, vector]))
            elif self.finished:
                raise InputError(PARTIAL)
            else:
                step = np.array([work, crc32(vector.tobytes())], np.int64)
                if (self._exchanged(lambda: gathered(step)) != step).any():
                    raise RuntimeError(
                        "The processes of this fit have fallen out of step. They need the same "
                        "arguments, versions, kind of processor and number of threads."
                    )
            return self._total(work, vector)

    def _total(self, work: _Work, vector: Vector) -> Any:
        own: Any
        if work is _Work.VALUE:
            own = np.array(self.own.log_likelihood(vector))
        elif work is _Work.GRADIENT:
            own = np.hstack(self.own.value_and_gradient(vector))
        else:
            own = self.own.information_with(self.sparsity, vector).matrix
        if isinstance(own, np.ndarray):
            return self._exchanged(lambda: summed(own))
        # Apart from a small border, the processes' entries lie in different places.
        return reduce(add, self._exchanged(lambda: from_all(lambda: own)))

    def _exchanged(self, exchange: Callable[[], T]) -> T:
        expected = (monotonic() - self._last_exchange) * self._largest_share
        result = within(PATIENCE + 10 * expected, exchange)
        self._last_exchange = monotonic()
        return result
