"""The formula level's objective, with its fast derivatives."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from numpyro_tpsmooth.estimation.arrow import ArrowInformation
from numpyro_tpsmooth.estimation.dense import DenseInformation
from numpyro_tpsmooth.estimation.objective import Basis, Information, Penalties, Vector
from numpyro_tpsmooth.likelihood.columns import RawColumns, column_sizes
from numpyro_tpsmooth.likelihood.gradient import SeriesEvaluation, evaluate_series, gradient
from numpyro_tpsmooth.likelihood.hessian import hessian_pieces
from numpyro_tpsmooth.likelihood.sparsity import Sparsity, find_sparsity
from numpyro_tpsmooth.model.priors import Priors
from numpyro_tpsmooth.model.series import Series


@dataclass(frozen=True, eq=False)
class SeriesObjective:
    series: Series
    penalties: Penalties
    priors: Priors
    like: RawColumns | None = None
    """Of another table, whose working coordinates are to be used."""
    _last: list[tuple[Vector, SeriesEvaluation]] = field(default_factory=list)
    """A Hessian is mostly asked for where the last gradient was."""

    @cached_property
    def raw(self) -> RawColumns:
        return RawColumns(self.series, self.penalties.size, self.like)

    @cached_property
    def sparsity(self) -> Sparsity | None:
        return find_sparsity(self.raw, self.penalties)

    @property
    def hessian_entries(self) -> int:
        return self.penalties.size**2 if self.sparsity is None else self.sparsity.shape.entries

    @cached_property
    def basis(self) -> Basis:
        rows = [
            (positions[r.parametric.columns], r.parametric.basis)
            for r in self.raw.regressions
            if len(r.parametric.columns) > 1
            for positions in r.regression.positions
        ]
        mixed = np.unique(np.concatenate([np.zeros(0, int), *(places for places, _ in rows)]))
        matrix = np.zeros((len(mixed), len(mixed)))
        for places, basis in rows:
            # A tied coefficient may have several columns.
            own, columns = np.unique(places, return_inverse=True)
            merged = np.eye(len(own))
            np.add.at(merged, np.ix_(columns, columns), basis - np.eye(len(basis)))
            matrix[np.ix_(*(np.searchsorted(mixed, own),) * 2)] = merged
        return Basis(mixed, matrix)

    @cached_property
    def units(self) -> Vector:
        scales = predictor_scales(self.series)
        units = np.full(self.penalties.size, np.inf)
        for r in self.raw.regressions:
            sizes = np.empty(r.regression.positions.shape[1])
            sizes[r.parametric.columns] = r.parametric.sizes
            for matrix, _, columns in r.smooths:
                sizes[columns] = column_sizes(matrix)
            for label, positions in zip(r.regression.labels, r.regression.positions, strict=True):
                own = scales.get(label, 1.0) / np.where(sizes > 0, sizes, 1.0)
                np.minimum.at(units, positions, own)
        return np.where(units < np.inf, units, 1.0)

    def evaluation_at(self, vector: Vector) -> SeriesEvaluation:
        last = self._last[:]
        if not last or not np.array_equal(last[0][0], vector):
            self._last.clear()
            with np.errstate(all="ignore"):
                eta = self.series.predictors(self.basis.to_coefficients(vector))
                last = [(vector.copy(), evaluate_series(self.series, eta))]
            self._last[:] = last
        return last[0][1]

    def log_likelihood(self, vector: Vector) -> float:
        return self.evaluation_at(vector).log_likelihood

    def value_and_gradient(self, vector: Vector) -> tuple[float, Vector]:
        log_prior, total_gradient, _ = self.priors.derivatives(self.basis.to_coefficients(vector))
        try:
            evaluation = self.evaluation_at(vector)
            with np.errstate(all="ignore"):
                total_gradient = self.basis.gradient_to_working(
                    total_gradient + gradient(self.series, evaluation, len(vector))
                )
                return evaluation.log_likelihood + log_prior, total_gradient
        except np.linalg.LinAlgError:  # The chain has come apart, and has no one stationary law.
            return -np.inf, np.zeros(len(vector))

    def information(self, vector: Vector) -> Information:
        return self.information_with(self.sparsity, vector)

    def information_with(
        self, sparsity: Sparsity | None, vector: Vector
    ) -> ArrowInformation | DenseInformation:
        places, prior_hessian = self._prior_hessian(vector)
        with np.errstate(all="ignore"):
            pieces = hessian_pieces(self.raw, self.evaluation_at(vector))
            if sparsity is not None:
                return sparsity.information(pieces, places, prior_hessian)
            total = np.zeros((self.raw.width,) * 2)
            for columns, piece in pieces:
                total[np.ix_(columns, columns)] -= piece
            matrix = self.raw.fold(self.raw.fold(total).T)
        matrix[np.ix_(places, places)] -= prior_hessian
        return DenseInformation(matrix)

    def _prior_hessian(self, vector: Vector) -> tuple[np.ndarray, np.ndarray]:
        """The positions that the priors reach, and their Hessian there."""
        basis = self.basis
        places = np.union1d(np.flatnonzero(self.priors.chosen >= 0), basis.positions)
        curvature = self.priors.derivatives(basis.to_coefficients(vector))[2][places]
        local = Basis(np.searchsorted(places, basis.positions), basis.matrix)
        return places, local.gradient_to_working(local.gradient_to_working(np.diag(curvature)).T)


def predictor_scales(series: Series) -> dict[str, float]:
    """The data's spread, for predictors in the data's own units. Others have a scale of one."""
    scales = {}
    for emission in series.emissions:
        law = emission.law
        if law.angular or law.penalty is not None or not emission.observed.any():
            continue
        spread = law.features(emission.y[emission.observed]).std(axis=0)
        for k, link in enumerate(law.links):
            if link.name == "identity":
                scale = float(spread[k if k < len(spread) else 0]) or 1.0
                scales.update({str(sources[k]): scale for sources in emission.sources})
    return scales
