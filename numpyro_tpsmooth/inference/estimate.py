"""An empirical-Bayes estimate: the mode at the chosen lambdas, and the criteria."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.inference.arguments import check_count
from numpyro_tpsmooth.inference.mode import mode_at, position_at
from numpyro_tpsmooth.inference.objective import Lambdas, Objective, Vector
from numpyro_tpsmooth.inference.smoothing import METHODS, TOLERANCE, Round, rounds
from numpyro_tpsmooth.inference.working import WorkingPoint
from numpyro_tpsmooth.progress import Progress
from numpyro_tpsmooth.threads import small_blas

_NEGLIGIBLE = 1e-2
"""Degrees of freedom below which a penalty is taken to do everything, or nothing."""


@dataclass(frozen=True, eq=False)
class Record:
    """What a search found: plain data, from which all else follows."""

    vector: Vector
    lambdas: Lambdas
    free: np.ndarray
    """Which lambdas were estimated."""
    method: str
    failure: str | None
    """Why the search didn't converge, and what to try."""
    history: np.ndarray
    """A row for each round: `reml`, the largest gradient, then the lambdas."""


@dataclass(frozen=True, eq=False)
class Estimate:
    objective: Objective
    record: Record
    point: WorkingPoint

    @classmethod
    def rebuilt(cls, objective: Objective, record: Record) -> "Estimate":
        mode = mode_at(objective, record.lambdas, position_at(objective, record.vector))
        tilt, rho = np.zeros(len(record.vector)), np.log(record.lambdas)
        point = WorkingPoint(mode, objective.penalties, tilt, rho, mode.factor)
        return cls(objective, record, point)

    @cached_property
    def log_likelihood(self) -> float:
        return self.objective.log_likelihood(self.record.vector)

    @property
    def reml(self) -> float:
        return self.point.value

    @cached_property
    def freedom(self) -> Vector:
        """Each coefficient's effective degrees of freedom."""
        return 1 - self.point.factor.shrinkage()

    @cached_property
    def boundary(self) -> tuple[str | None, ...]:
        """For each lambda that was estimated on a boundary, "zero" or "infinity"."""
        slopes = self.point.slopes
        sides = np.where(slopes.rank < _NEGLIGIBLE, "zero", "infinity")
        reached = self.record.free & (np.abs(slopes.freedom) < _NEGLIGIBLE)
        return tuple(str(side) if on else None for side, on in zip(sides, reached, strict=True))

    @property
    def telling_lambdas(self) -> Lambdas:
        """As a start for another fit: NaN where a lambda, fixed or not, is on a boundary.

        The gradient there is too small to bring it back, should the other fit want that.
        """
        return np.where(
            np.abs(self.point.slopes.freedom) < _NEGLIGIBLE, np.nan, self.record.lambdas
        )

    @cached_property
    def flat(self) -> np.ndarray:
        """Columns along which the objective never falls: parameters on a boundary."""
        objective, centre = self.objective, self.point.mode.position
        loose = np.flatnonzero(~objective.penalties.diagonals.any(axis=0))
        units = objective.units[loose]
        part = self.point.mode.information.part(loose) * np.outer(units, units)
        values, vectors = np.linalg.eigh(part)
        columns = []
        for vector in vectors.T[np.abs(values) < 1e-4]:
            step = np.zeros(len(centre.vector))
            step[loose] = vector * units
            # Small curvature may only mean large units. Then it is the same on either side.
            low, high = sorted(
                move @ (centre.gradient - position_at(objective, centre.vector + move).gradient)
                for move in (-5 * step, 5 * step)
            )
            if not 0 < high < 2 * low:
                columns.append(step)
        return np.array(columns).reshape(-1, len(centre.vector)).T

    @cached_property
    def held(self) -> np.ndarray:
        """Which of the coefficients that users see take part in a flat direction."""
        moves = np.abs(self.objective.basis.to_coefficients(self.flat.T) / self.objective.units)
        return (moves > 0.05 * moves.max(axis=1, keepdims=True)).any(axis=0)

    def concerns(self, labels: Sequence[str]) -> list[str]:
        """What the user must be told, given a name for each coefficient."""
        if self.record.failure is not None:
            return [f"The fit did not converge: {self.record.failure}"]
        messages = []
        if self.held.any():
            names = [label for label, held in zip(labels, self.held, strict=True) if held]
            shown = ", ".join(names[:6]) + (", ..." if len(names) > 6 else "")
            messages.append(
                f"Some parameters end on their boundary, where the data give them no standard "
                f"error: {shown}. Intervals hold them there, and `reml` is not meaningful. Fix or "
                "forbid them, or give them a prior."
            )
        elif self.point.mode.ridge.any():
            messages.append(
                "The Hessian at the final point is not positive definite, and was repaired. Some "
                "parameters are not identified, so intervals, `edf` and `reml` can't be trusted. "
                "Try fewer states or terms."
            )
        return messages


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a fit. Pass `fit`, the last finished round, as `start` to go on from there."""

    def __init__(self, fit: Any) -> None:
        super().__init__(
            "The fit was stopped. To go on from its last round, pass start=sys.last_value.fit "
            "(or catch tps.Interrupted and use its .fit)."
        )
        self.fit = fit


def estimate(
    objective: Objective,
    start: Vector,
    lambdas: Lambdas,
    free: np.ndarray,
    *,
    method: str = "efs",
    max_rounds: int = 100,
    progress: bool = False,
    present: Callable[[Estimate], Any] = lambda partway: partway,
    on_round: Callable[[Estimate], None] | None = None,
) -> Estimate:
    """Run the search. Where it fails, the result says why.

    `present` turns an unfinished estimate into what the user gets after Ctrl-C.
    """
    history, result = [], None
    with Progress("Choosing the lambdas", "round", progress) as bar, small_blas(len(start) ** 2):
        try:
            for current in rounds(objective, start, lambdas, free, method):
                point = current.point
                found = np.where(free, np.exp(point.rho), lambdas)
                history.append([point.value, current.steepest, *found])
                failure = _failure(current, len(history))
                vector = point.mode.position.vector
                record = Record(vector, found, free, method, failure, np.array(history))
                result = Estimate(objective, record, point)
                bar.advance(f"reml {point.value:.2f}, gradient {current.steepest:.1e}")
                if on_round is not None:
                    on_round(result)
                stuck = len(history) > 1 and not point.mode.found
                if len(history) >= max_rounds or stuck:
                    break
        except FloatingPointError:
            pass
        except KeyboardInterrupt:
            if result is None:
                raise
            raise Interrupted(present(result)) from None
    if result is None:
        raise InputError(
            "The second derivatives of the log-likelihood are not finite on the way from the "
            "starting values, as when a state's spread collapses to zero. Try another `start`, "
            "or fewer states."
        )
    return result


def check_settings(method: str, max_rounds: int) -> None:
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose from {list(METHODS)}.")
    check_count("max_rounds", max_rounds, booleans=True)


def fixed_lambdas(names: Sequence[str], given: Any) -> Lambdas:
    """The `lambdas` argument as an array, with NaN for those to estimate."""
    values = np.full(len(names), np.nan)
    if given is None:
        return values
    if not isinstance(given, Mapping) and not hasattr(given, "items"):
        if np.ndim(given) != 1 or len(given) != len(names):
            raise InputError(
                f"`lambdas` as a sequence must have one value for each of the {len(names)} "
                f"lambdas, in this order: {list(names)}. Use a mapping to fix only some."
            )
        given = dict(zip(names, given, strict=True))
    for name, value in given.items():
        number = (
            float(value) if isinstance(value, int | float) or hasattr(value, "item") else np.nan
        )
        if not 0 < number < np.inf:
            raise InputError(
                f"The lambda {name!r} is fixed at {value!r}, but must be a positive, finite "
                "number. Use 1e10 for a term that should vanish, or fx=True for no penalty."
            )
        values[lambda_position(names, name)] = number
    return values


def lambda_position(names: Sequence[str], name: Any) -> int:
    """Where a user's name for a lambda stands. Spaces don't count."""
    bare = [known.replace(" ", "") for known in names]
    if str(name).replace(" ", "") in bare:
        return bare.index(str(name).replace(" ", ""))
    near = get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise InputError(f"There is no lambda {name!r}.{hint} The model has {list(names)}.")


def _failure(current: Round, count: int) -> str | None:
    mode = current.point.mode
    if not mode.found:
        return (
            "the search for the penalised mode stalled, as it does when a state's spread "
            "collapses or the data can't tell some parameters apart. Try another `start`, fewer "
            "states or fewer terms."
        )
    if not current.converged:
        return (
            f"after {count} rounds the largest gradient in log lambda is {current.steepest:.2g}, "
            f"and should be below {TOLERANCE:g}. Go on with start=fit, raise max_rounds, or fix "
            "the lambdas that still wander in `trace`."
        )
    return None
