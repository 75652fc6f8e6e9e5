"""What a formula-level fit holds, for the functions of this package to work on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from numpyro_tpsmooth.inference.density import Density, inspect_model
from numpyro_tpsmooth.inference.estimate import Estimate
from numpyro_tpsmooth.inference.result import Result
from numpyro_tpsmooth.model.binding import Binding
from numpyro_tpsmooth.model.fitting import concerns
from numpyro_tpsmooth.model.layout import Layout
from numpyro_tpsmooth.model.numpyro_model import NumPyroModel
from numpyro_tpsmooth.model.objective import SeriesObjective
from numpyro_tpsmooth.model.pilot import Starts
from numpyro_tpsmooth.model.specification import Specification


@dataclass(frozen=True, eq=False, repr=False)
class Fitted(Result):
    _binding: Binding
    _objective: SeriesObjective
    _estimate: Estimate
    _starts: Starts

    def __repr__(self) -> str:
        return (
            f"<Fit: {len(self.model.states)} states, {self._rows} rows, log-likelihood "
            f"{self.log_likelihood:.2f}, edf {self.edf:.2f}, "
            f"{'converged' if self.converged else 'NOT converged'}>"
        )

    @property
    def model(self) -> Specification:
        """The `HMM` that was fitted."""
        return self._layout.model

    @property
    def estimates(self) -> dict[str, np.ndarray]:
        return {name: self._coefficients[at] for name, (_, at) in self._layout.sites.items()}

    @property
    def numpyro_model(self) -> Callable[[], Any]:
        return NumPyroModel(self._binding.series, self._objective.priors, self.lambdas.to_dict())

    @property
    def _layout(self) -> Layout:
        return self._binding.series.layout

    @property
    def _rows(self) -> int:
        return self._binding.series.rows

    @cached_property
    def _coefficients(self) -> np.ndarray:
        """The mode, laid out as `_layout` says."""
        return self._objective.basis.to_coefficients(self._estimate.record.vector)

    @cached_property
    def _density(self) -> Density:
        return inspect_model(self.numpyro_model).density

    @cached_property
    def _concerns(self) -> list[str]:
        """The warnings that the fit gave."""
        return concerns(self._objective, self._estimate)
