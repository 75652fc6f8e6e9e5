"""The objective that is the sum of all the processes' own."""

from collections.abc import Callable
from typing import Any
from zlib import crc32

import jax
import numpy as np
import pandas as pd

from numpyro_tpsmooth.distributed.exchange import from_all
from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.inference.dense import DenseInformation
from numpyro_tpsmooth.inference.objective import Basis, Penalties, Vector
from numpyro_tpsmooth.memory import check_memory
from numpyro_tpsmooth.model.binding import bind_table
from numpyro_tpsmooth.model.objective import SeriesObjective
from numpyro_tpsmooth.model.priors import Priors

PARTIAL = (
    "This needs all the rows, and a distributed fit holds only those of its own process. Where "
    "they fit in one process, call model.fit(table, lambdas=fit.lambdas) there."
)


class SummedObjective:
    """`agreed` is on the agreed table, and `frame` holds this process's tracks."""

    def __init__(self, agreed: SeriesObjective, frame: pd.DataFrame) -> None:
        def bind() -> int:
            self.binding = bind_table(agreed.series.layout, frame)
            return len(frame)

        size, processes = agreed.penalties.size, jax.process_count()
        from_all(
            lambda: check_memory(
                f"Summing Hessians of {size:,} coefficients", 8 * size**2 * (4 * processes + 6)
            )
        )
        self.agreed = agreed
        self.rows = sum(from_all(bind))
        flat = Priors((), np.full(self.penalties.size, -1))
        priors = agreed.priors if jax.process_index() == 0 else flat
        self.own = SeriesObjective(self.binding.series, self.penalties, priors, like=agreed.raw)
        # Once the fit has returned, the other processes may be doing something else.
        self.finished = False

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
        return sum(self._from_all(self.own.log_likelihood, vector))

    def value_and_gradient(self, vector: Vector) -> tuple[float, Vector]:
        values, gradients = zip(*self._from_all(self.own.value_and_gradient, vector), strict=True)
        return sum(values), np.sum(gradients, axis=0)

    def information(self, vector: Vector) -> DenseInformation:
        def matrix(vector: Vector) -> np.ndarray:
            return self.own.information(vector).part(np.arange(len(vector)))

        return DenseInformation(np.sum(self._from_all(matrix, vector), axis=0))

    def _from_all(self, function: Callable[[Vector], Any], vector: Vector) -> tuple[Any, ...]:
        if self.finished:
            raise InputError(PARTIAL)
        step = function.__name__, crc32(vector.tobytes())
        steps, results = zip(*from_all(lambda: (step, function(vector))), strict=True)
        if len(set(steps)) > 1:
            raise RuntimeError(
                "The processes of this fit have fallen out of step. They need the same arguments, "
                "versions, kind of processor and number of threads."
            )
        return results
