"""Estimates and their bands, in blocks of rows, from a Gaussian or from draws."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from numpyro_tpsmooth.estimation.limits import Limits, Reach, widened
from numpyro_tpsmooth.families.links import ATANH, IDENTITY, LOG, LOGIT, Link
from numpyro_tpsmooth.posterior.arviz_adapter import interval
from numpyro_tpsmooth.posterior.given import warn_of_fixed_lambdas
from numpyro_tpsmooth.posterior.laplace import Gaussian
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.runtime.progress import Progress
from numpyro_tpsmooth.runtime.types import Interval, Posterior

LAMBDA_UNCERTAINTY = True
"""Whether Laplace bands allow for the uncertainty of the lambdas, unless the user says."""

LAPLACE_DRAWS = 2000

CELLS = 2**22
"""About how many numbers a block holds."""


Eta = Mapping[str, np.ndarray]
"""Each predictor's values, (rows, draws), with one row if it is constant."""


class Curve(NamedTuple):
    """One combination of keys."""

    keys: tuple[Any, ...]
    link: Link
    """To a scale without bounds."""
    predictor: str | None = None
    """The one predictor, if any, that is this curve on that scale, but for `sign`."""
    sign: int = 1
    angle: bool = False
    linearised: bool = False
    """Whether a Gaussian's band is by the delta method, as its draws would give a wild one."""
    ratio: bool = False
    """Whether it is one, and so can move along a flat direction as freely as a predictor."""
    certain: bool = False
    """Whether the model makes it impossible or sure, so that nobody expects it to have a ratio."""


class Block(NamedTuple):
    """Some distinct rows, few enough to hold all their draws."""

    rows: slice
    values: Callable[[np.ndarray], Sequence[np.ndarray]]
    """From coefficients as rows to, for each curve, an array that broadcasts to (rows, draws)."""
    predictors: Callable[[np.ndarray], Eta] = lambda _: {}
    """Likewise for the predictors that the curves name."""
    standard_errors: Callable[[Gaussian], Eta] = lambda _: {}
    """Of those predictors, (rows,)."""


Blocks = Callable[[int], Iterator[Block]]
"""Splits the rows, given the number of draws."""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Where bands come from, and of what kind they are."""

    fit: Result
    level: float
    posterior: Posterior | None = None
    lambda_uncertainty: bool = False
    interval: Interval = "equal-tailed"
    simultaneous: bool = False
    seed: int = 0
    count: int = LAPLACE_DRAWS
    """At a level of 0.95 or less."""

    @property
    def gaussian(self) -> Gaussian:
        return self.fit._corrected_laplace if self.lambda_uncertainty else self.fit._laplace

    @cached_property
    def draws(self) -> np.ndarray:
        if self.lambda_uncertainty:
            warn_of_fixed_lambdas(self.posterior)
        # As many fall in each tail at higher levels.
        enough = round(self.count * np.clip(0.05 / (1 - self.level), 1, 25))
        count, rng = enough if self.posterior is None else None, np.random.default_rng(self.seed)
        return self.fit._vectors(
            self.posterior, count, rng, lambda_uncertainty=self.lambda_uncertainty
        )

    def is_exact(self, curve: Curve) -> bool:
        """Quantiles pass through a link, but a shortest interval doesn't."""
        passes = self.interval == "equal-tailed" or curve.link == IDENTITY
        return self.posterior is None and curve.predictor is not None and passes

    def ends(self, values: np.ndarray) -> Sequence[np.ndarray]:
        """Of draws on the last axis."""
        if values.shape[1] == 1:
            return values[:, 0], values[:, 0]
        return interval(values.T, self.level, self.interval)


def enclosing_link(values: np.ndarray) -> Link:
    """The link with the narrowest range that holds all of these."""
    links = (LOGIT, ATANH, LOG, IDENTITY)
    return next(
        x
        for x in links
        if x.bounds[0] <= values.min(initial=0.5) and values.max(initial=0.5) <= x.bounds[1]
    )


def normal_quantile(level: float) -> float:
    """How many standard errors an interval reaches to each side."""
    return NormalDist().inv_cdf((1 + level) / 2)


def estimates(
    curves: Sequence[Curve], blocks: Blocks, rows: int, coefficients: np.ndarray
) -> np.ndarray:
    """(curves, rows)."""
    result = np.empty((len(curves), rows))
    for block in blocks(1):
        for k, values in enumerate(block.values(coefficients[None])):
            result[k, block.rows] = values[:, 0]
    return result


def bands(
    curves: Sequence[Curve], blocks: Blocks, estimate: np.ndarray, uncertainty: Uncertainty
) -> np.ndarray:
    """The lower and upper ends, (2, curves, rows). An angle's lie either side of its estimate."""
    exact = np.array([uncertainty.is_exact(curve) for curve in curves], bool)
    drawn = uncertainty.simultaneous or not exact.all()
    count = len(uncertainty.draws) if drawn else 1
    ends = np.empty((2, *estimate.shape))
    reach = np.zeros((len(curves), count))
    for rows, function, predictors, standard_errors in _with_progress(
        blocks(count), estimate.shape[1]
    ):
        if exact.any():
            centres = predictors(uncertainty.gaussian.mean[None])
            errors = standard_errors(uncertainty.gaussian)
            sides = normal_quantile(uncertainty.level) * np.array([[-1], [1]])
        draws = _drawn(curves, function, uncertainty) if drawn else []
        for k, curve in enumerate(curves):
            own = estimate[k, rows]
            if exact[k]:
                label = str(curve.predictor)
                centre = own if curve.angle else curve.sign * centres[label][:, 0]
                ends[:, k, rows] = curve.link.to_natural(centre + sides * errors[label])
            if drawn:
                values = _unwound(draws[k], own) if curve.angle else draws[k]
                if not exact[k]:
                    ends[:, k, rows] = uncertainty.ends(values)
                if uncertainty.simultaneous:
                    reach[k] = np.maximum(reach[k], _reach(curve, values, ends[:, k, rows]))
    for k, curve in enumerate(curves):
        # A constant is one number, whose interval is simultaneous already.
        if uncertainty.simultaneous and np.ptp(ends[:, k], axis=1).any():
            ends[:, k] = _stretched(curve, ends[:, k], np.quantile(reach[k], uncertainty.level))
        if curve.angle:
            ends[:, k] = np.clip(ends[:, k], estimate[k] - np.pi, estimate[k] + np.pi)
    return ends


def reach_of(curves: Sequence[Curve], blocks: Blocks, rows: int, limits: Limits | None) -> Reach:
    """Which values are undetermined or on a boundary, each as (curves, rows)."""
    result = np.zeros((3, len(curves), rows), bool)
    if limits is None:
        return Reach(*result)
    for block in blocks(len(limits.probes)):
        eta = block.predictors(limits.probes)
        for k, (curve, values) in enumerate(zip(curves, block.values(limits.probes), strict=True)):
            # A predictor still moves where its probability has rounded to a bound.
            linear = curve.predictor is not None
            values = curve.sign * eta[str(curve.predictor)] if linear else values
            if values.shape[1] > 1:
                result[:, k, block.rows] = limits.reach(values, linear or curve.ratio)
    return Reach(*result)


def widened_bands(
    curves: Sequence[Curve], blocks: Blocks, ends: np.ndarray, reach: Reach, extremes: np.ndarray
) -> np.ndarray:
    """Bands that hold the flat directions still, made to allow for them."""
    ends = ends.copy()
    for rows, function, *_ in blocks(len(extremes)):
        for k, values in enumerate(function(extremes)):
            own = Reach(*(x[k, rows] for x in reach))
            bounds: tuple[Any, Any] = curves[k].link.bounds
            if curves[k].angle:
                centre = values[:, 0]
                values, bounds = _unwound(values, centre), (centre - np.pi, centre + np.pi)
            ends[:, k, rows] = widened(ends[:, k, rows], values, own, bounds)
    return ends


def _drawn(
    curves: Sequence[Curve], function: Callable[..., Sequence[np.ndarray]], uncertainty: Uncertainty
) -> Sequence[np.ndarray]:
    """Each curve at each draw, or its tangent at the mode if it is `linearised`."""
    draws = list(function(uncertainty.draws))
    if uncertainty.posterior is None and any(curve.linearised for curve in curves):
        mode, step = uncertainty.gaussian.mean[None], 1e-6
        at_mode, near = function(mode), function(mode + step * (uncertainty.draws - mode))
        for k, curve in enumerate(curves):
            if curve.linearised:
                centre, moved = _unbounded(curve, at_mode[k]), _unbounded(curve, near[k])
                draws[k] = curve.link.to_natural(centre + (moved - centre) / step)
    return draws


def _with_progress(blocks: Iterator[Block], rows: int) -> Iterator[Block]:
    with Progress("Computing bands", "row", total=rows) as bar:
        for block in blocks:
            yield block
            bar.advance(count=min(block.rows.stop, rows) - block.rows.start)


def _unwound(angles: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return centre[:, None] + (angles - centre[:, None] + np.pi) % (2 * np.pi) - np.pi


def _unbounded(curve: Curve, values: np.ndarray) -> np.ndarray:
    """On the link's scale, where a value that has rounded to a bound stays finite."""
    low, high = curve.link.bounds
    inside = np.clip(values, np.nextafter(low, high), np.nextafter(high, low))
    return curve.link.to_link(inside)


def _reach(curve: Curve, draws: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For each draw, the factor by which the band must widen to hold it at every row."""
    lower, upper = _unbounded(curve, ends)[..., None]
    distance = np.abs(2 * _unbounded(curve, draws) - lower - upper)
    return np.fmax.reduce(distance / np.where(upper - lower > 1e-12, upper - lower, np.inf))


def _stretched(curve: Curve, ends: np.ndarray, factor: float) -> np.ndarray:
    lower, upper = _unbounded(curve, ends)
    extra = (max(factor, 1) - 1) * (upper - lower) / 2
    wider = curve.link.to_natural(np.stack([lower - extra, upper + extra]))
    return np.where(extra > 0, wider, ends)
