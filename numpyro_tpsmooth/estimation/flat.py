"""Directions with no curvature at the mode, where a Gaussian approximation says nothing.

Along some of them the likelihood never changes: the data don't determine those. Along the others it
rises to a limit, so the estimate is on a boundary, and the profile likelihood gives one end of an
interval. The Hessian is zero for both kinds, so they are told apart by walking along them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.estimation.limits import Limits, Profile
from numpyro_tpsmooth.estimation.mode import Mode, Position, lbfgs, penalised, position_at
from numpyro_tpsmooth.estimation.objective import Factor, Lambdas, Objective, Vector
from numpyro_tpsmooth.estimation.working_model import WorkingPoint

_FLAT = 1e-3
"""A curvature, in the objective's units, that allows a standard error of 30 of them."""
_LEVEL = 1e-4
"""A change of log-likelihood that counts as none."""
_DEEPEST = 10.0
"""A profile is followed until it has fallen this far, which is beyond any level in use."""
_FAR = 48.0
"""In units. Any logit or logarithm has reached its limit by then."""
_EXTRA_WALKS = 12


class Pinned(NamedTuple):
    """J with the flat directions held still."""

    factor: Factor
    positions: np.ndarray
    """The working coordinates that are held to that end."""
    log_determinant: float
    """That of the model which lacks one coefficient for each flat direction."""
    repaired: bool
    """Whether J needs a ridge even so."""


def flat_directions(objective: Objective, point: WorkingPoint) -> np.ndarray:
    """Columns in working coordinates, each of which moves as few coefficients as it can."""
    centre, information = point.mode.position, point.mode.information
    places, basis = _unpenalised(objective)
    part = information.part(places)
    # Huge curvatures are scaled down, or their rounding error would hide a zero.
    units = objective.units[places]
    basis = basis * units[:, None]
    basis = basis / np.sqrt(1 + 1e-6 * np.abs((basis * (part @ basis)).sum(axis=0)))
    values, vectors = np.linalg.eigh(basis.T @ part @ basis)
    candidates = np.zeros((len(centre.vector), (np.abs(values) < _FLAT).sum()))
    candidates[places] = basis @ vectors[:, np.abs(values) < _FLAT]
    axes = _sparse(objective, candidates)
    return axes[:, [not _is_quadratic(objective, point.mode, step) for step in axes.T]]


def idle_lambdas(objective: Objective, mode: Mode) -> np.ndarray:
    """Which lambdas penalise only coefficients in which the objective has no curvature."""
    units, reached = objective.units, objective.penalties.diagonals > 0
    idle = reached @ (np.abs(mode.information.diagonal()) * units**2) < 1e-5
    step = np.cos(np.arange(len(units)) ** 2.0) * units
    for j in np.flatnonzero(idle):
        idle[j] = not _is_quadratic(objective, mode, step * reached[j])
    return idle


def _is_quadratic(objective: Objective, mode: Mode, step: Vector) -> bool:
    """Small curvature may only mean large units. Then it is the same further out."""
    centre, curvature = mode.position, 25 * step @ mode.information.times(step)
    differences = (
        move @ (centre.gradient - position_at(objective, centre.vector + move).gradient)
        for move in (-5 * step, 5 * step)
    )
    return curvature > 0 and all(curvature / 2 < x < 2 * curvature for x in differences)


def pivots(columns: np.ndarray) -> np.ndarray:
    """A row for each column, such that holding those rows still holds all the columns' span."""
    if not columns.size:
        return np.zeros(0, int)
    from scipy.linalg import qr

    return np.sort(qr(np.linalg.qr(columns)[0].T, mode="r", pivoting=True)[1][: columns.shape[1]])


def pin(objective: Objective, point: WorkingPoint, flat: np.ndarray) -> Pinned:
    mode, units = point.mode, objective.units
    held = pivots(flat / units[:, None])
    weights = _weights(objective, point, held)
    for ridge in (0 * mode.ridge, mode.ridge) if flat.size else ():
        factor = mode.information.factorise(objective.penalties, np.exp(point.rho), weights + ridge)
        if factor is not None:
            # The determinant left on removing some coordinates goes as their volume, squared.
            seen = objective.basis.to_coefficients(flat.T).T
            ours, users = (np.linalg.slogdet(x)[1] for x in (flat[held], seen[pivots(seen)]))
            rest = factor.log_determinant - np.log(weights[held]).sum() + 2 * (users - ours)
            return Pinned(factor, held, float(rest), bool(ridge.any()))
    return Pinned(point.factor, held, point.factor.log_determinant, bool(mode.ridge.any()))


def _weights(objective: Objective, point: WorkingPoint, held: np.ndarray) -> Vector:
    """What to add to the diagonal of J, so that some coordinates can't move."""
    size = np.abs(point.mode.information.diagonal()) + objective.units**-2.0
    return 1e12 * size * np.isin(np.arange(len(size)), held)


def explore(
    objective: Objective,
    point: WorkingPoint,
    flat: np.ndarray,
    pinned: Pinned,
    idle: np.ndarray,
    *,
    intervals: bool,
) -> Limits:
    """Walk both ways along each flat direction. `idle` are penalised positions with no curvature.

    Without `intervals` the walks are few and short, and only tell the two kinds apart.
    """
    mode, units = point.mode.position, objective.units
    held, lambdas = np.concatenate([pinned.positions, idle]), np.exp(point.rho)
    ridge = _weights(objective, point, held) + point.mode.ridge
    factor = point.mode.information.factorise(objective.penalties, lambdas, ridge)
    depth = _DEEPEST if intervals else 0.1
    walker = _Walker(objective, lambdas, mode, factor or pinned.factor, depth, {})
    level, steps, duals = _eliminate(walker, flat)
    outward = _survey(walker, steps, [*duals, *steps, *flat.T]) if intervals else []

    def seen(vectors: np.ndarray | list[Vector]) -> np.ndarray:
        return objective.basis.to_coefficients(np.reshape(np.array(vectors), (-1, len(units))))

    def shown(profiles: Iterable[Profile | None]) -> tuple[Profile, ...]:
        return tuple(x._replace(vectors=seen(x.vectors)) for x in profiles if x)

    # A smooth is also idle if its predictor is on a boundary, but then only while it stays there.
    separate = [x for y in (duals if intervals else steps) if (x := walker.back(y))]
    waking = np.zeros(len(idle), bool)
    for profile in separate if idle.size else ():
        curvature = objective.information(profile.at(0.1)).diagonal() * units**2
        waking |= np.abs(curvature[idle]) > 1e-8
    level += [units * (np.arange(len(units)) == k) for k in idle[~waking]]
    steps += [units * (np.arange(len(units)) == k) for k in idle[waking]]
    gauges = np.zeros((len(held), len(units)))
    gauges[:, held] = np.linalg.pinv(np.array([*level, *steps])[:, held] / units[held]).T
    basis = objective.basis
    return Limits(
        mode=basis.to_coefficients(mode.vector),
        generic=seen(np.random.default_rng(0).normal(size=(2, len(units))) * units),
        undetermined=seen(level),
        bounded=seen(steps),
        outward=seen(outward),
        profiles=shown(walker.walks.values()),
        separate=shown(separate),
        gauges=basis._replace(matrix=np.linalg.inv(basis.matrix)).gradient_to_working(
            gauges / units
        ),
    )


@dataclass(frozen=True, eq=False)
class _Walker:
    objective: Objective
    lambdas: Lambdas
    mode: Position
    factor: Factor
    depth: float
    walks: dict[bytes, Profile | None]

    def unit(self, step: Vector) -> Vector:
        return step / np.abs(step / self.objective.units).max()

    def normal(self, profile: Profile) -> Vector:
        """The gradient on a profile, which says what combination of coefficients met a limit."""
        position = position_at(self.objective, profile.at(min(1.0, profile.falls.max() / 2)))
        return penalised(self.objective, self.lambdas, position)[1]

    def walk(self, step: Vector) -> Profile | None:
        """None if the profile stays level."""
        key = (np.round(step / self.objective.units, 2) + 0.0).tobytes()
        if key not in self.walks:
            self.walks[key] = self._profile(step)
        return self.walks[key]

    def back(self, step: Vector) -> Profile | None:
        """The profile in whichever direction it falls."""
        return self.walk(step) or self.walk(-step)

    def _fall(self, position: Position) -> float:
        top = penalised(self.objective, self.lambdas, self.mode)[0]
        return top - penalised(self.objective, self.lambdas, position)[0]

    def _profile(self, step: Vector) -> Profile | None:
        objective, scaled = self.objective, step / self.objective.units
        # The search may have stopped anywhere on the plateau.
        end = _FAR + np.abs(self.mode.vector / objective.units * scaled).sum()
        if abs(self._fall(position_at(objective, self.mode.vector + end * step))) < _LEVEL:
            return None
        # A ridge that curves is left at once by a straight line, and regained by a search.
        near = position_at(objective, self.mode.vector + step)
        if (straight := self._fall(near)) > _LEVEL:
            back = lbfgs(objective, self.lambdas, near, self.factor, 1e-3)
            if abs(self._fall(back)) < min(_LEVEL, straight / 100):
                return None
        vectors, falls, distance, stride = [self.mode.vector], [0.0], 0.0, end / 8
        for _ in range(50):
            if distance >= end or falls[-1] > self.depth or stride < 1e-6:
                break
            trial = position_at(objective, vectors[-1] + stride * step)
            allowed = 4 * falls[-1] + 0.1
            if _LEVEL / 10 < self._fall(trial) < 10 * allowed:
                trial = lbfgs(objective, self.lambdas, trial, self.factor, 1e-2, steps=8)
            if (fall := self._fall(trial)) > allowed:
                stride /= 2
                continue
            vectors.append(trial.vector)
            # The fall is near exponential, so its last growth says how far the next step can go.
            growth = np.log(max(fall, _LEVEL) / max(falls[-1], _LEVEL))
            room = np.log(0.8 * (4 + 0.1 / max(fall, _LEVEL)))
            distance, stride = distance + stride, stride * room / max(growth, room / 2)
            falls.append(fall)
        return Profile(np.array(vectors), np.array(falls)) if max(falls) > _LEVEL else None


def _eliminate(walker: _Walker, flat: np.ndarray) -> tuple[list[Vector], ...]:
    """The level directions, the others, and a basis of those that leave one boundary each.

    Once a walk has left a boundary, the remaining directions are made to stay on it, as in
    Gaussian elimination. So a level combination is found though each of its parts falls.
    """
    units = walker.objective.units
    left, level, steps, normals = list(flat.T), [], [], []
    while left:
        step = walker.unit(left.pop(0))
        profile = walker.back(step)
        if profile is None:
            level.append(step)
            continue
        normal = walker.normal(profile)
        normal = normal / (normal @ step)
        left = [_cleaned(other - step * (normal @ other), units) for other in left]
        steps.append(step)
        normals.append(normal)
    duals = np.linalg.solve(np.inner(steps, normals), steps) if steps else flat.T[:0]
    return level, steps, [walker.unit(_cleaned(dual, units)) for dual in duals]


def _survey(walker: _Walker, steps: list[Vector], axes: list[Vector]) -> list[Vector]:
    """Walk enough ways to outline the likelihood's contour, and return those that stay level."""
    closed = [step for step in steps if walker.walk(step) and walker.walk(-step)]
    # Where a covariate separates the data, only the way that the search went is level.
    if closed and (onward := _part(walker.mode.vector, closed, walker.objective.units)).any():
        axes = [*axes, walker.unit(onward)]
    rays = [sign * axis for axis in axes for sign in (1, -1)]
    outward = [ray for ray in rays if walker.walk(ray) is None and walker.walk(-ray) is not None]
    for step in list(islice(_between(walker, steps), _EXTRA_WALKS * bool(closed))):
        walker.walk(step)
    return outward


def _between(walker: _Walker, steps: list[Vector]) -> Iterator[Vector]:
    """Directions halfway between two profiles, where the likelihood's contour bulges.

    It does if they share a boundary, as the intercept and slope of an unseen transition do.
    """
    profiles = [profile for profile in walker.walks.values() if profile is not None]
    units = walker.objective.units
    ends = [
        (_part(x.at(3.0) - walker.mode.vector, steps, units), walker.normal(x)) for x in profiles
    ]
    for (one, first), (other, second) in combinations(ends, 2):
        if max(first @ other / (first @ one), second @ one / (second @ other)) > 0.3:
            yield walker.unit(one + other)


def _part(vector: Vector, steps: list[Vector], units: Vector) -> Vector:
    """Its projection on some directions."""
    return np.linalg.lstsq((np.array(steps) / units).T, vector / units)[0] @ np.array(steps)


def _unpenalised(objective: Objective) -> tuple[np.ndarray, np.ndarray]:
    """Some positions, and on them a basis of all that no penalty touches, over the units."""
    penalties = objective.penalties
    loose = np.flatnonzero(~penalties.diagonals.any(axis=0))
    parts = [(loose, np.eye(len(loose)))]
    for positions, penalty, _ in penalties.full_blocks:
        touched = ~np.isin(positions, loose)
        if nullity := touched.sum() - penalty.rank:
            total = sum(x / np.linalg.norm(x) for x in penalty.matrices)
            null = np.linalg.eigh(np.asarray(total)[np.ix_(touched, touched)])[1][:, :nullity]
            own = positions[touched]
            parts.append((own, np.linalg.qr(null / objective.units[own, None])[0]))
    places = np.concatenate([own for own, _ in parts])
    basis, row, column = np.zeros((len(places), sum(x.shape[1] for _, x in parts))), 0, 0
    for _, part in parts:
        basis[row : row + len(part), column : column + part.shape[1]] = part
        row, column = row + len(part), column + part.shape[1]
    return places, basis


def _sparse(objective: Objective, columns: np.ndarray) -> np.ndarray:
    """The same span, in reduced echelon form in the coefficients that users see."""
    if not columns.size:
        return columns
    units = objective.units[:, None]
    seen = objective.basis.to_coefficients(columns.T).T / units
    seen = _cleaned(seen @ np.linalg.inv(seen[pivots(seen)]), 1.0) * units
    working = objective.basis.to_working(seen.T).T
    return working / np.abs(working / units).max(axis=0)


def _cleaned(directions: np.ndarray, units: Vector | float) -> np.ndarray:
    """Without what is only rounding error."""
    sizes = np.abs(directions / units)
    return np.where(sizes > 1e-9 * sizes.max(axis=0), directions, 0.0)
