"""The operators and functions that a formula may use on its variables."""

import inspect
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from numpyro_tpsmooth.errors import InputError


class Factor(NamedTuple):
    """Labels, as each row's position among the levels."""

    codes: np.ndarray
    levels: tuple[Any, ...]
    ordered: bool = False

    def labels(self) -> np.ndarray:
        return np.array(self.levels, dtype=object)[self.codes]


def _log(x: Any, base: Any = np.e) -> Any:
    return np.log(x) / np.log(base)


def _round(x: Any, digits: Any = 0) -> Any:
    if np.ndim(digits) or not np.isfinite(digits):
        raise InputError("round(x, digits) takes one number of digits.")
    return np.round(x, int(np.clip(digits, -300, 300)))


def _elementwise(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Hide a ufunc's other arguments: its second is where it writes."""
    return lambda x: function(x)


ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%": np.mod,
    "%/%": np.floor_divide,
    "//": np.floor_divide,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
}
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{
        name: _elementwise(getattr(np, name))
        for name in "abs sign sqrt exp expm1 log2 log10 log1p sin cos tan tanh floor".split()  # noqa: SIM905
    },
    "ceiling": _elementwise(np.ceil),
    "log": _log,
    "round": _round,
    "pmin": lambda x, *others: reduce(np.minimum, others, x),
    "pmax": lambda x, *others: reduce(np.maximum, others, x),
    "as.numeric": lambda x: x,
}


def _learn_scale(x: np.ndarray, rows: np.ndarray, center: Any = True, scale: Any = True) -> Any:
    shift = center * x[rows].mean() if isinstance(center, bool) else center
    spread = np.sqrt(np.square(x[rows] - shift).sum() / max(rows.sum() - 1, 1))
    return np.array([shift, (spread if scale else 1) if isinstance(scale, bool) else scale], float)


def _learn_poly(x: np.ndarray, rows: np.ndarray, degree: Any = 1, raw: Any = False) -> Any:
    """The three-term recurrence of the polynomials that are orthonormal over the data."""
    x = x[rows]
    if degree not in range(1, min(len(np.unique(x)), 21)):
        raise InputError(
            "poly(x, degree) takes one covariate, and a whole degree from 1 to 20 that is less "
            "than its number of distinct values."
        )
    if raw:
        return np.array([[0, 0, 1, 1]] * int(degree), float)
    first = len(x) ** -0.5
    steps, previous, current, back = [], 0 * x, np.full(len(x), first), 0.0
    for _ in range(int(degree)):
        centre = x @ current**2
        following = (x - centre) * current - back * previous
        norm = float(np.linalg.norm(following))
        steps.append([centre, back, norm, first])
        previous, current, back = current, following / norm, norm
    return np.array(steps)


def _poly(x: np.ndarray, steps: np.ndarray) -> np.ndarray:
    columns = [0 * x, np.full(len(x), steps[0, 3])]
    for centre, back, norm, _ in steps:
        columns.append(((x - centre) * columns[-1] - back * columns[-2]) / norm)
    return np.stack(columns[2:], axis=1)


def _learn_cosinor(x: np.ndarray, rows: np.ndarray, period: Any) -> np.ndarray:
    if isinstance(period, bool) or period <= 0:
        raise InputError("cosinor(x, period) needs a positive period, in the units of x.")
    return np.array([period])


def _cosinor(x: np.ndarray, period: np.ndarray) -> np.ndarray:
    angle = 2 * np.pi * (x % period[0] / period[0])
    waves = np.stack([np.cos(angle), np.sin(angle)], axis=1)
    # Else the sine of half periods would be rounding error, which a fit would take for a covariate.
    return np.where(np.abs(waves) < 1e-12, 0.0, waves)


def _standardise(x: np.ndarray, moments: np.ndarray) -> np.ndarray:
    return (x - moments[0]) / moments[1]


def _summary(statistic: Callable[[np.ndarray], Any]) -> tuple[Callable, Callable]:
    return lambda x, rows: np.array([statistic(x[rows])]), lambda x, kept: np.full(len(x), kept[0])


LEARNED: dict[str, tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]] = {
    "scale": (_learn_scale, _standardise),
    "center": (lambda x, rows: _learn_scale(x, rows, scale=False), _standardise),
    "poly": (_learn_poly, _poly),
    "cosinor": (_learn_cosinor, _cosinor),
    "mean": _summary(np.mean),
    "median": _summary(np.median),
    "sd": _summary(lambda x: np.sqrt(np.square(x - x.mean()).sum() / (len(x) - 1))),
    "min": _summary(np.min),
    "max": _summary(np.max),
}
"""Functions of the whole column: what to learn from the fitted table, and how to apply it."""


def _factor(x: Factor, levels: Any = None, ordered: Any = None) -> Factor:
    ordered = x.ordered if ordered is None else bool(ordered)
    if levels is None:
        return x._replace(ordered=ordered)
    levels = levels if isinstance(levels, tuple) else (levels,)
    if lacking := [level for level in x.levels if level not in levels]:
        raise InputError(f"The levels given leave out {lacking[0]!r}, which is in the data.")
    return _reorder(x, sorted(x.levels, key=levels.index))._replace(ordered=ordered)


def _relevel(x: Factor, ref: Any) -> Factor:
    return _reorder(x, sorted(x.levels, key=lambda level: level != ref))


def _reorder(x: Factor, levels: list[Any]) -> Factor:
    position = {level: code for code, level in enumerate(levels)}
    codes = np.array([position[level] for level in x.levels])[x.codes]
    return Factor(codes, tuple(levels), x.ordered)


def crossed(factors: list[Factor]) -> Factor:
    """The combinations of levels that occur, as tuples, with the last factor running fastest."""
    codes, levels = factors[0].codes, [(level,) for level in factors[0].levels]
    for factor in factors[1:]:
        count = len(factor.levels)
        pairs, codes = np.unique(codes * count + factor.codes, return_inverse=True)
        levels = [(*levels[pair // count], factor.levels[pair % count]) for pair in pairs.tolist()]
    return Factor(codes, tuple(levels))


def _interaction(x: Factor, *others: Factor) -> Factor:
    codes, levels, _ = crossed([x, *others])
    names = tuple(":".join(map(str, level)) for level in levels)
    if len(set(names)) < len(names):
        raise InputError("Different combinations of labels get the same name. Remove their colons.")
    return Factor(codes, names)


LABELLING: dict[str, Callable[..., Factor]] = {
    "factor": _factor,
    "as.factor": lambda x: x,
    "C": lambda x, levels=None: _factor(x, levels),
    "ordered": lambda x, levels=None: _factor(x, levels, True),
    "as.ordered": lambda x: _factor(x, None, True),
    "relevel": _relevel,
    "interaction": _interaction,
}
"""Functions that take labels and give labels."""

NAMES = sorted([*ELEMENTWISE, *LEARNED, *LABELLING, "I", "ifelse", "lag"], key=str.casefold)


def apply(name: str, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Call one of our functions, refusing by name any argument that it doesn't have."""
    try:
        inspect.signature(function).bind(*arguments, **keywords)
    except TypeError as error:
        raise InputError(f"{name}() can't take these arguments: {error}.") from None
    return function(*arguments, **keywords)
