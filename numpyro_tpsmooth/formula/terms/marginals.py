"""The margins of smooths, set up on the fitted table."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from numpyro_tpsmooth import tables
from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.formula.evaluate import Evaluator, Points, tabulate
from numpyro_tpsmooth.formula.functions import Factor
from numpyro_tpsmooth.formula.limits import MAX_CELLS, SMALLER_BASIS
from numpyro_tpsmooth.formula.smooth_spec import MarginSpec
from numpyro_tpsmooth.formula.syntax import label
from numpyro_tpsmooth.formula.terms.periods import check_cycle
from numpyro_tpsmooth.formula.variables import Reader
from numpyro_tpsmooth.runtime.memory import check_memory
from numpyro_tpsmooth.runtime.threads import in_parallel, small_blas
from numpyro_tpsmooth.splines import catalogue
from numpyro_tpsmooth.splines.basis import Spline, blocks
from numpyro_tpsmooth.splines.constraints import centring
from numpyro_tpsmooth.splines.penalties import one_norm, restrict, spectrum
from numpyro_tpsmooth.splines.tensor import by_values

Pool = tuple[tuple[str, ...], ...]
"""The variables of one margin, in each of the smooths that share a basis through `id`."""
_USUAL_K = (10, 30, 110)
"""About what `k` is when left out, for one, two and more covariates."""


class Marginal(NamedTuple):
    """A spline in some parametrisation: `spline.values @ transform`."""

    spline: Spline
    points: Points
    means: np.ndarray
    """Of the columns of `spline.values`, over the data."""
    transform: np.ndarray
    penalty: np.ndarray
    rank: int

    @property
    def spans_constant(self) -> bool:
        """False for `m=c(2, 0)`, whose functions have mean zero already."""
        return bool(np.abs(self.means).max() > 1e-9)

    def centred(self) -> "Marginal":
        if not self.spans_constant:
            return self
        return self._changed(centring(self.means @ self.transform))

    def on_grid(self) -> "Marginal":
        change = by_values(self.spline.basis, self.transform, self.points.sample)
        return self if change is None else self._changed(change)

    def _changed(self, change: np.ndarray) -> "Marginal":
        return self._replace(
            transform=self.transform @ change,
            penalty=restrict(self.penalty, change),
            rank=min(self.rank, change.shape[1]),
        )

    def diagonalised(self) -> tuple[np.ndarray, np.ndarray]:
        """The penalty's diagonal after a rotation, and that rotation."""
        return spectrum(self.penalty, self.rank)

    def row_sizes(self) -> np.ndarray:
        """Each row's sum of absolute values, of which the largest is the infinity-norm."""
        values, index = self.spline.values, self.points.lookup
        ones = np.ones(self.transform.shape[1])
        plain = np.array_equal(self.transform, np.eye(len(ones)))

        def of(rows: slice) -> np.ndarray:
            return np.abs(values[rows] if plain else values[rows] @ self.transform) @ ones

        sizes = np.concatenate(
            list(in_parallel(of, list(blocks(len(values), values.shape[1], 2**17))))
        )
        return sizes if index is None else sizes[index]

    def scaling(self) -> float:
        """The factor that gives a penalty the size of its model matrix, as mgcv has it."""
        return self.row_sizes().max() ** 2 / one_norm(self.penalty)


class Marginals:
    """Builds each distinct spline once."""

    def __init__(
        self, evaluator: Evaluator, knots: Mapping[str, ArrayLike] | None, tied: bool = False
    ) -> None:
        if not isinstance(knots, Mapping | pd.DataFrame | None):
            raise InputError('knots must map covariates to knots, as in {"tod": (0, 24)}.')
        self.evaluator, self._tied = evaluator, tied
        given = tables.keyed_by_column({} if knots is None else knots, evaluator.reader.frame)
        self._knots = {_bare(key): values for key, values in given.items()}
        self._built: dict[Hashable, Marginal] = {}

    def get(self, spec: MarginSpec, pool: Pool) -> Marginal:
        knots = self._knots_for(spec.variables)
        key = pool, spec.bs, spec.k, spec.m, None if knots is None else knots.tobytes()
        if key not in self._built:
            self._built[key] = self._build(spec, pool, knots)
        return self._built[key]

    def _build(self, spec: MarginSpec, pool: Pool, knots: np.ndarray | None) -> Marginal:
        evaluator = self.evaluator
        for variables in pool:
            for text in variables:
                _check_numeric(text, evaluator.reader)
            sample = evaluator.points(variables).sample
            for text, values in zip(variables, sample.distinct.T, strict=True):
                _check_spread(label(text), values)
        points = evaluator.points(pool[0]) if len(pool) == 1 else self._pooled(pool)
        k = spec.k or _USUAL_K[min(len(spec.variables), len(_USUAL_K)) - 1]
        _check_room(k, len(points.sample.points))
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"), small_blas(k**2):
                spline = catalogue.spline(spec.bs, points.sample, spec.k, spec.m, knots)
        except (FloatingPointError, np.linalg.LinAlgError):
            raise InputError(
                f"the basis overflows on the values of {spec.label}. Rescale them, or lower m."
            ) from None
        if spline.basis.period is not None and knots is None:
            low, high = spline.basis.period
            warn(
                f"The cyclic smooth of {spec.label} has no knots, so its period is the data's "
                f"range: {low:g} and {high:g} are taken as the same point. Give the true period, "
                f'as in knots={{"{spec.label}": (0, 24)}} for hours of the day.'
            )
        elif spline.basis.period is not None:
            series = evaluator.reader.numbers(pool[0][0])
            check_cycle(spec.label, points.sample.distinct[:, 0], series, spline.basis.period)
        if len(pool) == 1:
            evaluator.basis_values[spline.basis, pool[0]] = spline.values
        means, identity = points.sample.mean(spline.values), np.eye(len(spline.penalty))
        return Marginal(spline, points, means, identity, spline.penalty, spline.rank)

    def _pooled(self, pool: Pool) -> Points:
        """Under a tie, each smooth brings all its own rows, though another may lack some."""
        reader, parts = self.evaluator.reader, []
        for variables in pool:
            own = reader.alone(variables) if self._tied else reader
            part = [*map(own.numbers, variables), 1.0 - own.undefined]
            parts.append(np.tile(part, reader.dwells // own.dwells))
        *columns, counts = np.hstack(parts)
        return tabulate(columns, counts)

    def _knots_for(self, variables: tuple[str, ...]) -> np.ndarray | None:
        given = [self._knots.get(_bare(text)) for text in variables]
        if all(values is None for values in given):
            return None
        columns = [_knot_values(label(t), v) for t, v in zip(variables, given, strict=True)]
        if len(set(map(len, columns))) > 1:
            raise InputError(
                "knots in several dimensions are points, so give equally many for each of "
                f"{', '.join(map(label, variables))}."
            )
        return np.stack(columns, axis=1)


def _bare(name: Any) -> str:
    return "".join(str(name).split()).replace("`", "")


def _check_room(k: int, points: int) -> None:
    if (cells := points * k) > MAX_CELLS:
        raise InputError(
            f"the basis would take {8e-9 * cells:.1f} GB, and the limit is "
            f"{8e-9 * MAX_CELLS:.0f} GB. {SMALLER_BASIS}"
        )
    # The values are held twice for a while: as they come, and once constrained and rotated.
    check_memory(f"the basis, with k={k} at {points:,} values,", 2 * 8 * cells, SMALLER_BASIS)


def _check_numeric(text: str, reader: Reader) -> None:
    value = reader.value(text)
    if isinstance(value, Factor) and any(isinstance(level, str) for level in value.levels):
        raise InputError(
            f"{label(text)} holds labels, such as {value.levels[0]!r}, but a spline needs numbers. "
            'Use bs="re" for a random effect, and by= or bs="fs" for a curve for each level.'
        )


def _check_spread(name: str, values: np.ndarray) -> None:
    if np.ptp(values) <= 8 * np.finfo(float).eps * np.abs(values).max():
        raise InputError(
            f"{name} is constant, at {values[0]:g}, so there is nothing to smooth. Remove the term."
        )


def _knot_values(name: str, values: Any) -> np.ndarray:
    """Knots are read as a column is, so they can be dates."""
    if values is None:
        return np.empty(0)
    try:
        if not pd.api.types.is_list_like(values, allow_sets=False):
            raise InputError("One value is not a list.")
        return tables.numbers(tables.as_frame({name: values}), name)
    except InputError:
        raise InputError(
            f"the knots of {name} must be a list of finite numbers or dates, not {values!r:.60}. "
            "Their number is set by k."
        ) from None
