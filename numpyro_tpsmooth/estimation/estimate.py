"""An empirical-Bayes estimate: the mode at the chosen lambdas, and the criteria.

For the effective degrees of freedom, see Wood (2017), Generalized Additive Models, section 6.1.2.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.estimation.concerns import boundary_concerns, undetermined_concerns
from numpyro_tpsmooth.estimation.flat import (
    Pinned,
    explore,
    flat_directions,
    idle_lambdas,
    pin,
    pivots,
)
from numpyro_tpsmooth.estimation.lambda_search import METHODS, TOLERANCE, Round, rounds
from numpyro_tpsmooth.estimation.limits import Limits, Reach
from numpyro_tpsmooth.estimation.mode import mode_at, position_at
from numpyro_tpsmooth.estimation.objective import Lambdas, Objective, Vector
from numpyro_tpsmooth.estimation.working_model import WorkingPoint
from numpyro_tpsmooth.runtime.arguments import check_count
from numpyro_tpsmooth.runtime.progress import Progress
from numpyro_tpsmooth.runtime.threads import small_blas
from numpyro_tpsmooth.runtime.types import Method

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
        log_det_gradient, rho = np.zeros(len(record.vector)), np.log(record.lambdas)
        point = WorkingPoint(mode, objective.penalties, log_det_gradient, rho, mode.factor)
        return cls(objective, record, point)

    @cached_property
    def log_likelihood(self) -> float:
        return self.objective.log_likelihood(self.record.vector)

    @cached_property
    def reml(self) -> float:
        """Flat directions are left out of the integral, as if the model fixed them."""
        if not self.flat.size:
            return self.point.value
        factor = self.pinned.factor
        extra = factor.log_determinant - self.pinned.log_determinant
        return replace(self.point, factor=factor).value + extra / 2

    @cached_property
    def edf(self) -> Vector:
        """Each coefficient's effective degrees of freedom. An undetermined direction has none."""
        edf = 1 - self.pinned.factor.shrinkage()
        if self.kinds is not None:
            # Penalties have taken the idle coefficients' degrees of freedom already.
            level = self.kinds.undetermined
            edf[pivots(level[np.delete(level, self.idle, axis=1).any(axis=1)].T)] -= 1
        return edf

    @cached_property
    def boundary(self) -> tuple[str | None, ...]:
        """For each lambda that was estimated on a boundary, "zero" or "infinity"."""
        derivatives = self.point.derivatives
        sides = np.where(derivatives.rank < _NEGLIGIBLE, "zero", "infinity")
        reached = self.record.free & (np.abs(derivatives.edf) < _NEGLIGIBLE) & ~self.idle_lambdas
        return tuple(str(side) if on else None for side, on in zip(sides, reached, strict=True))

    @property
    def interior_lambdas(self) -> Lambdas:
        """As a start for another fit: NaN where a lambda, fixed or not, is on a boundary.

        The gradient there is too small to bring it back, should the other fit want that.
        """
        return np.where(
            np.abs(self.point.derivatives.edf) < _NEGLIGIBLE, np.nan, self.record.lambdas
        )

    @cached_property
    def idle_lambdas(self) -> np.ndarray:
        """Which lambdas were estimated for coefficients that no row informs."""
        return self.record.free & idle_lambdas(self.objective, self.point.mode)

    @cached_property
    def idle(self) -> np.ndarray:
        """The positions of the coefficients that only such lambdas govern."""
        reached, idle = self.objective.penalties.diagonals > 0, self.idle_lambdas
        alone = reached[idle].any(axis=0) & ~reached[~idle].any(axis=0)
        return np.setdiff1d(np.flatnonzero(alone), self.pinned.positions)

    @cached_property
    def flat(self) -> np.ndarray:
        """Columns along which the objective has no curvature."""
        return flat_directions(self.objective, self.point)

    @cached_property
    def pinned(self) -> Pinned:
        return pin(self.objective, self.point, self.flat)

    @cached_property
    def kinds(self) -> Limits | None:
        """The flat directions, sorted by kind. Unlike `limits`, this is quick enough for a fit."""
        return self._explore(intervals=False)

    @cached_property
    def limits(self) -> Limits | None:
        """None for an ordinary fit, in which nothing is undetermined or on a boundary."""
        return self._explore(intervals=True)

    def _explore(self, intervals: bool) -> Limits | None:
        if not self.flat.size and not self.idle.size:
            return None
        found = self.objective, self.point, self.flat, self.pinned, self.idle
        return explore(*found, intervals=intervals)

    @cached_property
    def reach(self) -> Reach:
        """Which of the coefficients that users see are undetermined, and which on a boundary."""
        if self.kinds is None:
            return Reach(*np.zeros((3, len(self.record.vector)), bool))
        return self.kinds.reach(self.kinds.probes.T, linear=True)

    @property
    def held(self) -> np.ndarray:
        """Which of those take part in a flat direction, of either kind."""
        return self.reach.no_lower | self.reach.no_upper

    def concerns(
        self,
        labels: Sequence[str],
        on_boundary: Callable[[list[str]], list[str]] = boundary_concerns,
        unused: tuple[str, ...] = (),
    ) -> list[str]:
        """What the user must be told, given a name for each coefficient.

        Those whose names begin with one of `unused` are known to play no part.
        """
        if self.record.failure is not None:
            return [f"The fit did not converge: {self.record.failure}"]
        undetermined = compress(labels, self.reach.undetermined)
        messages = undetermined_concerns([x for x in undetermined if not x.startswith(unused)])
        messages += on_boundary(list(compress(labels, self.reach.on_boundary)))
        if self.pinned.repaired:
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
    method: Method = "efs",
    max_rounds: int = 100,
    progress: bool = False,
    present: Callable[[Estimate], Any] = lambda partway: partway,
    on_round: Callable[[Estimate], None] | None = None,
) -> Estimate:
    """Run the search. Where it fails, the result says why.

    `present` turns an unfinished estimate into what the user gets after Ctrl-C.
    """
    history, latest = [], None
    with Progress("Choosing the lambdas", "round", progress) as bar, small_blas(len(start) ** 2):
        try:
            for current in rounds(objective, start, lambdas, free, method):
                point = current.point
                found = np.where(free, np.exp(point.rho), lambdas)
                history.append([point.value, current.largest_gradient, *found])
                failure = _failure(current, len(history))
                vector = point.mode.position.vector
                record = Record(vector, found, free, method, failure, np.array(history))
                latest = Estimate(objective, record, point)
                bar.advance(f"reml {point.value:.2f}, gradient {current.largest_gradient:.1e}")
                if on_round is not None:
                    on_round(latest)
                stuck = len(history) > 1 and not point.mode.found
                if len(history) >= max_rounds or stuck:
                    break
        except FloatingPointError:
            pass
        except KeyboardInterrupt:
            if latest is None:
                raise
            raise Interrupted(present(latest)) from None
    if latest is None:
        raise InputError(
            "The second derivatives of the log-likelihood are not finite on the way from the "
            "starting values, as when a state's spread collapses to zero. Try another `start`, "
            "or fewer states."
        )
    return latest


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
            f"after {count} rounds the largest gradient in log lambda is "
            f"{current.largest_gradient:.2g}, and should be below {TOLERANCE:g}. Go on with "
            "start=fit, raise max_rounds, or fix the lambdas that still wander in `trace`."
        )
    return None
