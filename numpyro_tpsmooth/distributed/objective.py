"""The objective that is the sum of all the processes' own."""

from functools import reduce
from operator import add
from zlib import crc32

import jax
import numpy as np
import pandas as pd

from numpyro_tpsmooth.distributed.exchange import from_all, summed
from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.estimation.arrow import ArrowInformation
from numpyro_tpsmooth.estimation.dense import DenseInformation
from numpyro_tpsmooth.estimation.objective import Basis, Information, Penalties, Vector
from numpyro_tpsmooth.likelihood.objective import SeriesObjective
from numpyro_tpsmooth.likelihood.sparsity import find_sparsity
from numpyro_tpsmooth.model.binding import bind_table
from numpyro_tpsmooth.model.priors import Priors
from numpyro_tpsmooth.runtime.memory import check_memory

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

        self.agreed = agreed
        self.rows = sum(from_all(bind))
        flat = Priors((), np.full(self.penalties.size, -1))
        priors = agreed.priors if jax.process_index() == 0 else flat
        self.own = SeriesObjective(self.binding.series, self.penalties, priors, like=agreed.raw)
        self.sparsity = find_sparsity(self.own.raw, self.penalties, from_all)
        size = self.penalties.size
        entries = size**2 if self.sparsity is None else self.sparsity.shape.entries
        from_all(lambda: check_memory(f"Summing Hessians of {size:,} coefficients", 80 * entries))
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
        self._check_step("value", vector)
        return float(summed(np.array(self.own.log_likelihood(vector))))

    def value_and_gradient(self, vector: Vector) -> tuple[float, Vector]:
        self._check_step("gradient", vector)
        total = summed(np.hstack(self.own.value_and_gradient(vector)))
        return float(total[0]), total[1:]

    def information(self, vector: Vector) -> Information:
        self._check_step("Hessian", vector)
        own = self.own.information_with(self.sparsity, vector).matrix
        if self.sparsity is None:
            return DenseInformation(summed(own))
        # Apart from a small border, the processes' entries lie in different places.
        return ArrowInformation(reduce(add, from_all(lambda: own)), self.sparsity.shape)

    def _check_step(self, work: str, vector: Vector) -> None:
        if self.finished:
            raise InputError(PARTIAL)
        if len(set(from_all(lambda: (work, crc32(vector.tobytes()))))) > 1:
            raise RuntimeError(
                "The processes of this fit have fallen out of step. They need the same arguments, "
                "versions, kind of processor and number of threads."
            )
