"""What the results of both levels share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from numpyro_tpsmooth.inference.density import Density
from numpyro_tpsmooth.inference.estimate import Estimate
from numpyro_tpsmooth.inference.lambda_uncertainty import rho_covariance
from numpyro_tpsmooth.inference.laplace import (
    Gaussian,
    corrected_approximation,
    laplace_approximation,
)


class Result(ABC):
    """An empirical-Bayes fit."""

    _estimate: Estimate

    @property
    def log_likelihood(self) -> float:
        """At the penalised mode, without priors or penalties."""
        return self._estimate.log_likelihood

    @property
    def reml(self) -> float:
        """The restricted log-likelihood by Laplace's method, with no constant. Higher is better."""
        return self._estimate.reml

    @property
    def edf(self) -> float:
        """Effective degrees of freedom, unpenalised coefficients included."""
        return float(self._estimate.freedom.sum())

    @property
    def aic(self) -> float:
        """`-2 * log_likelihood + 2 * edf`."""
        return -2 * self.log_likelihood + 2 * self.edf

    @property
    def bic(self) -> float:
        """`-2 * log_likelihood + log(rows) * edf`."""
        return -2 * self.log_likelihood + float(np.log(self._rows)) * self.edf

    @property
    def converged(self) -> bool:
        """Whether the search ended at a mode, with every gradient in log lambda below 1e-4."""
        return self._estimate.record.failure is None

    @property
    def lambdas(self) -> pd.Series:
        """The distinct smoothing parameters."""
        names = pd.Index(self._estimate.objective.penalties.names, dtype=object)
        return pd.Series(self._estimate.record.lambdas, names, float, "lambda", copy=True)

    @property
    def boundary(self) -> dict[str, str]:
        """The lambdas that ran to a boundary, each with "zero" or "infinity"."""
        sides = zip(self.lambdas.index, self._estimate.boundary, strict=True)
        return {name: side for name, side in sides if side is not None}

    @property
    def trace(self) -> pd.DataFrame:
        """For each round: `reml`, the largest `gradient` in log lambda, and the lambdas."""
        columns = ["reml", "gradient", *self.lambdas.index]
        return pd.DataFrame(self._estimate.record.history, columns=columns, copy=True).rename_axis(
            "round"
        )

    @property
    @abstractmethod
    def estimates(self) -> dict[str, np.ndarray]:
        """Each latent site's value at the mode, as `handlers.substitute` takes them."""

    @property
    @abstractmethod
    def numpyro_model(self) -> Callable[[], Any]:
        """The NumPyro model, with no arguments and with the fitted lambdas in place."""

    @property
    @abstractmethod
    def _rows(self) -> int: ...

    @property
    @abstractmethod
    def _density(self) -> Density:
        """Of `numpyro_model`. Its vector is laid out as `_laplace.mean` is."""

    @cached_property
    def _laplace(self) -> Gaussian:
        return laplace_approximation(self._estimate)

    @cached_property
    def _rho_covariance(self) -> np.ndarray:
        return rho_covariance(self._estimate)

    @cached_property
    def _corrected_laplace(self) -> Gaussian:
        """Widened for the uncertainty of the lambdas."""
        return corrected_approximation(self._estimate, self._laplace, self._rho_covariance)

    def _draws(self, posterior: Any) -> np.ndarray:
        """An ArviZ object's draws as rows, each laid out as `_laplace.mean` is."""
        sites = [np.asarray(posterior["posterior"][name]) for name in self.estimates]
        return np.concatenate([x.reshape(x.shape[0] * x.shape[1], -1) for x in sites], axis=1)
