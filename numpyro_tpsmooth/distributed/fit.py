"""The result in each process of a distributed fit."""

from dataclasses import dataclass
from functools import partialmethod
from typing import Any, NoReturn

import numpy as np

from numpyro_tpsmooth.distributed.objective import PARTIAL
from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.results.fit import Fit


@dataclass(frozen=True, eq=False, repr=False)
class DistributedFit(Fit):
    """Estimates, criteria and bands are of all the rows. The fitted table is this process's own."""

    _all_rows: int

    summary = partialmethod(Fit.summary, check=False)  # type: ignore[assignment]

    @property
    def bic(self) -> float:
        return -2 * self.log_likelihood + float(np.log(self._all_rows)) * self.edf

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(PARTIAL)

    numpyro_model = property(_refuse)
    sample = laplace = save = __reduce__ = _refuse
