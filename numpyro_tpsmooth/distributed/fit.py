"""The result in each process of a distributed fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING, cast

from numpyro_tpsmooth.distributed.objective import SummedObjective
from numpyro_tpsmooth.distributed.partial import PartialFit
from numpyro_tpsmooth.posterior.laplace import LaplaceCheck
from numpyro_tpsmooth.runtime.threads import IMPORTING
from numpyro_tpsmooth.runtime.types import Seed

if TYPE_CHECKING:
    from numpyro_tpsmooth.autodiff.density import Density
    from numpyro_tpsmooth.posterior.sampling import Sample


class DistributedFit(PartialFit):
    """Its table is this process's own. All must call `sample` or `laplace_check` together."""

    def laplace_check(self, draws: int = 1000, seed: Seed = 0) -> LaplaceCheck:
        check = super().laplace_check
        return LaplaceCheck._make(self._summed.on_first(lambda: tuple(check(draws, seed))))

    def _run_sampler(self, sampler: Callable[["Density"], "Sample"]) -> "Sample":
        with IMPORTING:
            from numpyro_tpsmooth.distributed.density import summed_density
            from numpyro_tpsmooth.posterior.sampling import Sample

        density = summed_density(self._density, self._summed)
        return Sample._make(self._summed.on_first(lambda: tuple(sampler(density))))

    @property
    def _summed(self) -> SummedObjective:
        return cast(SummedObjective, self._estimate.objective)
