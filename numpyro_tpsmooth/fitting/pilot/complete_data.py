"""The M-step for observation parameters that have covariates: a weighted, penalised regression.

Given each row's state probabilities, the expected complete-data log-likelihood is that of a GAM
for location, scale and shape. One step is a Newton step in its coefficients, and a Fellner-Schall
update of its lambdas (Wood and Fasiolo 2017, Biometrics 73).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from numpyro_tpsmooth.estimation.arrow import ArrowInformation
from numpyro_tpsmooth.estimation.dense import DenseInformation
from numpyro_tpsmooth.estimation.lambda_search import large_lambdas
from numpyro_tpsmooth.estimation.objective import Factor, Information, Lambdas, Vector
from numpyro_tpsmooth.formula import Term
from numpyro_tpsmooth.formula.matrix import TermMatrix
from numpyro_tpsmooth.likelihood.gradient import weighted
from numpyro_tpsmooth.likelihood.objective import SeriesObjective, predictor_scales
from numpyro_tpsmooth.model.series import Eta

FLEXIBLE = 1e-3
"""A multiple of `large_lambdas` that leaves a term nearly free."""
_SPARSE = 120
"""Columns from which a term with a factor in it is kept as a sparse matrix."""
_REACH = 3.0
"""The most that one step moves a predictor, in units of its scale."""
_LAMBDA_RANGE = 1e-7, 10.0
"""In multiples of `large_lambdas`. Beyond these, a term could not come back."""

_Entry = tuple[str, str, np.ndarray]
"""Two predictors, and each row's negative second derivative in them."""


class Regressions(NamedTuple):
    """All the observation parameters' regressions, at some coefficients and lambdas."""

    coefficients: Vector
    lambdas: Lambdas
    eta: Eta
    log_probs: list[np.ndarray]
    scores: list[list[np.ndarray]]
    log_determinants: float = 0.0
    """(log|S| - log|J|) / 2, with the complete-data Hessian in J."""

    def where_possible(self, weights: np.ndarray) -> np.ndarray:
        """Without the rows that a state can't give, such as labels that it leaves out."""
        return np.where(np.isneginf(self.log_probs).any(axis=0), 0.0, weights)


@dataclass(frozen=True, eq=False)
class CompleteData:
    pilot: SeriesObjective

    def at(self, coefficients: Vector, lambdas: Lambdas) -> Regressions:
        eta = self._predictors(coefficients)
        eta |= {label: eta[label] + offset for label, offset in self._offsets.items()}
        with np.errstate(all="ignore"):
            results = [emission.scores(eta) for emission in self.pilot.series.emissions]
        log_probs, scores = map(list, zip(*results, strict=True))
        return Regressions(coefficients, lambdas, eta, log_probs, scores)

    def closest_to(self, targets: Eta, weights: Mapping[str, np.ndarray]) -> Regressions:
        """By penalised least squares. A predictor without `weights` counts all rows alike."""
        entries, weighted_targets, rows = [], {}, self.pilot.series.rows
        for label in self._matrices:
            own = weights.get(label, np.ones(rows)) / self._scales.get(label, 1.0) ** 2
            entries.append((label, label, own))
            weighted_targets[label] = own * (targets[label] - self._offsets.get(label, 0.0))
        information, size = self._information(entries), self.pilot.penalties.size
        lambdas = FLEXIBLE * large_lambdas(self.pilot, information)
        factor = information.factorise(self.pilot.penalties, lambdas, 1e-4 * self._damping)
        coefficients = (
            np.zeros(size) if factor is None else factor.solve(self._gradient(weighted_targets))
        )
        return self.at(coefficients, lambdas)

    def with_levels_near(self, now: Regressions, other: Regressions) -> Regressions:
        """Shifted so that no predictor on a log or logit scale lies far from the other's."""
        scaled = self._scales.keys() | {
            e.sources[j][0]
            for e in self.pilot.series.emissions
            if e.law.angular
            for j in range(len(e.sources))
        }
        gaps = {x: np.mean(other.eta[x] - now.eta[x]) for x in now.eta if x not in scaled}
        if max(map(abs, gaps.values()), default=0) < _REACH:
            return now
        shifts = {x: gap - np.clip(gap, -1, 1) for x, gap in gaps.items()}
        targets = {x: values + shifts.get(x, 0.0) for x, values in now.eta.items()}
        return self.closest_to(targets, {})._replace(lambdas=now.lambdas)

    def step(
        self, now: Regressions, weights: np.ndarray, held: np.ndarray | None = None
    ) -> Regressions:
        """`weights` is (states, rows). With coefficients `held`, the lambdas are held too."""
        penalties, coefficients = self.pilot.penalties, now.coefficients
        _, gradient, prior_curvature = self.pilot.priors.derivatives(coefficients)
        scores = dict(self._scores(now, weights))
        gradient = gradient + self._gradient(scores)
        gradient -= penalties.gradient(now.lambdas, coefficients)
        ridge = self._damping + np.abs(prior_curvature)
        ridge = ridge if held is None else np.where(held, 1e14, 1.0) * ridge
        with np.errstate(all="ignore"):
            exact = list(self._curvatures(now, weights))
            information = self._information(exact)
            if (factor := self._factorised(information, now.lambdas, ridge)) is None:
                information = self._information(_made_definite(exact, scores))
                factor = information.factorise(penalties, now.lambdas, ridge)
            if factor is None:
                return now
            moved = self._line_search(now, weights, factor.solve(gradient))
        if held is not None or not penalties.names:
            return moved
        lambdas = self._updated(moved, factor, information)
        determinants = penalties.log_determinant(now.lambdas) - factor.log_determinant
        # To first order, at the new lambdas.
        change = self._degrees_of_freedom(now.lambdas, factor) @ np.log(lambdas / now.lambdas)
        return moved._replace(lambdas=lambdas, log_determinants=(determinants + change) / 2)

    def log_priors(self, now: Regressions) -> Vector:
        """Each coefficient's share of the smoothing priors' exponent."""
        return -now.coefficients * self.pilot.penalties.gradient(now.lambdas, now.coefficients) / 2

    def log_prior(self, now: Regressions) -> float:
        return self.pilot.priors.derivatives(now.coefficients)[0] + self.log_priors(now).sum()

    def expected(self, now: Regressions, weights: np.ndarray) -> float:
        """The expected complete-data log density, with the priors."""
        with np.errstate(all="ignore"):
            total = sum(weighted(logs, weights).sum() for logs in now.log_probs)
        return float(np.nan_to_num(total, nan=-np.inf, neginf=-np.inf)) + self.log_prior(now)

    def owners(self, groups: np.ndarray) -> np.ndarray:
        """For each coefficient, the one group of rows that it acts on, or -1."""
        sums = np.zeros((3, self.pilot.penalties.size))
        powers = groups ** np.arange(3.0)[:, None]
        for matrix, positions in (part for parts in self._matrices.values() for part in parts):
            sums[:, positions] += powers @ (matrix != 0)
        count, total, squares = sums / np.maximum(sums[0], 1)
        alone = (count > 0) & (squares - total**2 < 0.1 / np.maximum(sums[0], 1))
        return np.where(alone, np.round(total), -1).astype(int)

    def _factorised(
        self, information: Information, lambdas: Lambdas, ridge: Vector
    ) -> Factor | None:
        """With a larger ridge if that is enough, as on the plateau of a heavy tail.

        The way down from there is along a narrow valley, which only the exact curvature follows.
        """
        penalties = self.pilot.penalties
        if (factor := information.factorise(penalties, lambdas, ridge)) is not None:
            return factor
        for size in (10, 100):
            if information.factorise(penalties, lambdas, size * ridge) is not None:
                return information.factorise(penalties, lambdas, 2 * size * ridge)
        return None

    def _line_search(self, now: Regressions, weights: np.ndarray, step: Vector) -> Regressions:
        moves = self._predictors(step).items()
        longest = max(np.abs(x).max() / self._scales.get(label, 1.0) for label, x in moves)
        step, before = step * _REACH / max(longest, _REACH), self.expected(now, weights)
        for _ in range(5):
            trial = self.at(now.coefficients + step, now.lambdas)
            if self.expected(trial, weights) > before - 1e-6:
                return trial
            step = step / 3
        return now

    def _updated(self, now: Regressions, factor: Factor, information: Information) -> Lambdas:
        roughness = now.lambdas * (self.pilot.penalties.times(now.coefficients) @ now.coefficients)
        ratio = self._degrees_of_freedom(now.lambdas, factor) / np.maximum(roughness, 1e-100)
        low, high = np.outer(_LAMBDA_RANGE, large_lambdas(self.pilot, information))
        return np.clip(now.lambdas * np.clip(ratio, 0.05, 20), np.minimum(low, now.lambdas), high)

    def _degrees_of_freedom(self, lambdas: Lambdas, factor: Factor) -> Lambdas:
        return self.pilot.penalties.shares(lambdas)[0] - factor.traces()[0]

    def _scores(self, now: Regressions, weights: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        for emission, by_state in zip(self.pilot.series.emissions, now.scores, strict=True):
            for j, scores in enumerate(by_state):
                yield from zip(emission.free(j), weighted(scores, weights[j]), strict=True)

    def _curvatures(self, now: Regressions, weights: np.ndarray) -> Iterator[_Entry]:
        for emission in self.pilot.series.emissions:
            free = any(map(emission.free, range(len(weights))))
            for j, second in enumerate(emission.curvatures(now.eta) if free else ()):
                labels, second = emission.free(j), -weighted(second, weights[j])
                for a, b in zip(*np.triu_indices(len(labels)), strict=True):
                    yield labels[a], labels[b], second[a, b]

    def _predictors(self, coefficients: Vector) -> dict[str, np.ndarray]:
        """Without their offsets."""
        eta = {}
        for label, parts in self._matrices.items():
            rows = slice(1 if label in self._constant else None)
            eta[label] = sum(matrix @ coefficients[at] for matrix, at in parts)[rows]  # type: ignore[index]
        return eta

    def _gradient(self, by_row: Mapping[str, np.ndarray]) -> Vector:
        result = np.zeros(self.pilot.penalties.size)
        for label, values in by_row.items():
            for matrix, positions in self._matrices[label]:
                result[positions] += values @ matrix
        return result

    def _information(self, entries: list[_Entry]) -> Information:
        """The sum of X_a' W X_b. Each pair of different predictors is given once."""
        blocks = [
            (rows, columns, left.T @ (right * (values / (1 + (a == b)))[:, None]))
            for a, b, values in entries
            for left, rows in self._matrices[a]
            for right, columns in self._matrices[b]
        ]
        size, sparsity = self.pilot.penalties.size, self.pilot.sparsity
        if sparsity is None:
            half = np.zeros((size, size))
            for rows, columns, block in blocks:
                half[rows[:, None], columns] += block
            return DenseInformation(half + half.T)
        from scipy import sparse

        found = [(rows, columns, sparse.coo_array(block)) for rows, columns, block in blocks]
        cells = [(x.data, rows[x.row], columns[x.col]) for rows, columns, x in found]
        values, *where = map(np.concatenate, zip(*cells, strict=True))
        half = sparse.csr_array((values, tuple(where)), (size, size))
        return ArrowInformation(half + half.T, sparsity.shape)

    @cached_property
    def _matrices(self) -> dict[str, list[tuple[Any, np.ndarray]]]:
        """For each predictor, its dense columns and its sparse ones, with their positions."""
        result, rows = {}, self.pilot.series.rows
        for labels, terms, _, positions in self.pilot.series.regressions:
            if labels[0] not in self.pilot.series.layout.transitions:
                narrow = [term for term in terms if not _is_sparse(term)]
                dense = np.hstack([np.zeros((rows, 0)), *(x.matrix.dense() for x in narrow)])
                columns = np.r_[(np.zeros(0, int), *(term.columns for term in narrow))]
                places, first = np.unique(positions[0, columns], return_index=True)
                if len(places) < len(columns):  # One id stands twice in the formula.
                    dense = dense @ np.equal.outer(positions[0, columns], places)
                    columns = columns[first]
                parts = [(dense, columns)]
                parts += [(_sparse(x.matrix), np.r_[x.columns]) for x in terms if _is_sparse(x)]
                for label, own in zip(labels, positions, strict=True):
                    result[label] = [(matrix, own[columns]) for matrix, columns in parts]
        return result

    @cached_property
    def _offsets(self) -> dict[str, np.ndarray]:
        with_offset = [r for r in self.pilot.series.regressions if r.offset is not None]
        return {
            x: np.asarray(r.offset) for r in with_offset for x in r.labels if x in self._matrices
        }

    @cached_property
    def _constant(self) -> frozenset[str]:
        constant = [r for r in self.pilot.series.regressions if r.constant or not r.varies]
        return frozenset(x for r in constant for x in r.labels)

    @cached_property
    def _scales(self) -> dict[str, float]:
        return predictor_scales(self.pilot.series)

    @cached_property
    def _damping(self) -> Vector:
        """A ridge that matters only to coefficients on which the weights leave no rows."""
        return 0.1 / self.pilot.units**2


def _made_definite(entries: list[_Entry], scores: Mapping[str, np.ndarray]) -> list[_Entry]:
    """For use far from the mode: the diagonal's sizes, with the correlations of the scores."""
    roots = {a: np.sqrt(np.abs(values)) for a, b, values in entries if a == b}
    unit = {a: scores[a] / (roots[a] + 1e-3 * roots[a].mean() + 1e-300) for a in roots}
    unit = {a: x / (np.linalg.norm(x) + 1e-300) for a, x in unit.items()}
    return [
        (a, b, roots[a] * roots[b] * (1 if a == b else 0.95 * unit[a] @ unit[b]))
        for a, b, _ in entries
    ]


def _is_sparse(term: Term) -> bool:
    return term.matrix.width >= _SPARSE and any(margin.grouping for margin in term.matrix.margins)


def _sparse(matrix: TermMatrix) -> Any:
    from scipy import sparse

    product = sparse.csr_array(
        (np.ones(matrix.rows) if matrix.weight is None else matrix.weight)[:, None]
    )
    for margin in matrix.margins:
        own = sparse.csr_array(margin.values)
        own = own if margin.index is None else own[margin.index]
        (a, b), (c, d) = (
            (sparse.eye_array(x.shape[1]), np.ones((1, x.shape[1]))) for x in (product, own)
        )
        product = (product @ sparse.kron(a, d, "csr")) * (own @ sparse.kron(b, c, "csr"))
    return product if matrix.transform is None else product @ sparse.csr_array(matrix.transform)
