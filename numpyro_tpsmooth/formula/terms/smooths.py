"""Smooth terms in mgcv's conventions: their constraints, and the scaling of their penalties."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula.functions import Factor
from numpyro_tpsmooth.formula.limits import MAX_DENSE, check_width
from numpyro_tpsmooth.formula.matrix import Margin, TermMatrix
from numpyro_tpsmooth.formula.recipes import (
    FactorMargin,
    MarginRecipe,
    NumberMargin,
    SplineMargin,
    TermRecipe,
    numbered,
)
from numpyro_tpsmooth.formula.smooth_spec import SmoothSpec
from numpyro_tpsmooth.formula.syntax import label
from numpyro_tpsmooth.formula.terms.marginals import Marginals, Pool
from numpyro_tpsmooth.formula.terms.parametric import factor_margin
from numpyro_tpsmooth.formula.variables import Reader
from numpyro_tpsmooth.splines.catalogue import CUBIC
from numpyro_tpsmooth.splines.constraints import centring
from numpyro_tpsmooth.splines.factor_smooth import random_curves
from numpyro_tpsmooth.splines.penalties import null_penalty, one_norm, restrict
from numpyro_tpsmooth.splines.tensor import tensor_penalties


class Smooth(NamedTuple):
    """What all the by-levels of a smooth have in common."""

    margins: tuple[MarginRecipe, ...]
    penalties: dict[str, np.ndarray]
    """Under the endings of their lambdas' names."""
    transform: np.ndarray | None = None
    rotations: tuple[np.ndarray | int, ...] = ()
    """Their Kronecker product takes our coefficients to mgcv's. A number is an identity's size."""

    @property
    def width(self) -> int:
        if self.transform is not None:
            return self.transform.shape[1]
        return math.prod(margin.width for margin in self.margins)


class Draft(NamedTuple):
    """A smooth's term, before overlaps with other terms are removed."""

    term: TermRecipe
    spec: SmoothSpec
    rotations: tuple[np.ndarray | int, ...]


def smooth_terms(
    spec: SmoothSpec,
    name: str,
    shared: bool,
    linked: Sequence[SmoothSpec],
    marginals: Marginals,
    select: bool,
) -> list[Draft]:
    """One term for each level of `by`. `linked` are the smooths with this one's id, itself too."""
    reader = marginals.evaluator.reader
    by, levels, centre = _by(spec.by, reader)
    if spec.curves:
        smooth = _curves(spec, linked, marginals)
    elif spec.kind != "s":
        smooth = _tensor(spec, linked, marginals, centre)
    elif spec.margins[0].bs == "re":
        smooth = _random_effect(spec, reader)
    else:
        smooth = _single(spec, linked, marginals, centre)
    penalties = dict(smooth.penalties)
    if select and penalties and (extra := null_penalty(list(penalties.values()))) is not None:
        penalties["[null]"] = extra
    check_width(smooth.width * len(levels), "the term")
    drafts = []
    for level, ending in levels.items():
        own = name + ending
        term = TermRecipe(
            label=own,
            margins=smooth.margins,
            coefficient_names=_coefficient_names(own, smooth),
            shared=shared,
            smooth=True,
            aliases=() if spec.by is None else (name, f"{name}:{label(spec.by)}"),
            by=by,
            by_level=level,
            transform=smooth.transform,
            penalties=tuple(penalties.values()),
            penalty_names=tuple(own + part for part in penalties),
        )
        drafts.append(Draft(term, spec, smooth.rotations))
    return drafts


def _by(
    text: str | None, reader: Reader
) -> tuple[FactorMargin | NumberMargin | None, dict[int, str], bool]:
    """The by-variable, the endings of its terms' labels, and whether they are centred."""
    if text is None:
        return None, {0: ""}, True
    value = reader.value(text)
    if isinstance(value, Factor):
        by = factor_margin({text: value}, random=False)
        endings = [f":{label(text)}{level}" for level in value.levels]
        return by, dict(list(enumerate(endings))[value.ordered :]), True
    numbers = reader.numbers(text)
    if not numbers.any():
        raise InputError(f"{label(text)} is zero in every row, and so is the term. Remove it.")
    # A varying multiplier leaves the smooth's own level identifiable.
    return NumberMargin((text,)), {0: f":{label(text)}"}, bool(np.ptp(numbers) == 0)


def _pool(linked: Sequence[SmoothSpec], margin: int) -> Pool:
    pool = tuple(spec.margins[margin].variables for spec in linked)
    return pool[:1] if len(set(pool)) == 1 else pool


def _single(
    spec: SmoothSpec, linked: Sequence[SmoothSpec], marginals: Marginals, centre: bool
) -> Smooth:
    (margin,) = spec.margins
    marginal = marginals.get(margin, _pool(linked, 0))
    scaling = marginal.scaling()
    marginal = marginal.centred() if centre else marginal
    diagonal, rotation = marginal.diagonalised()
    recipe = SplineMargin(margin.variables, marginal.spline.basis, marginal.transform @ rotation)
    return Smooth((recipe,), {} if margin.fixed else {"": scaling * diagonal}, None, (rotation,))


def _tensor(
    spec: SmoothSpec, linked: Sequence[SmoothSpec], marginals: Marginals, centre: bool
) -> Smooth:
    reader = marginals.evaluator.reader
    centre = centre and spec.kind == "te"
    pools = [_pool(linked, j) for j in range(len(spec.margins))]
    if len(set(map(len, pools))) > 1:
        pools = [tuple(s.margins[j].variables for s in linked) for j in range(len(pools))]
    recipes: list[MarginRecipe] = []
    rotations: list[np.ndarray | int] = []
    diagonals, norms, parts, sizes = [], [], [], np.ones(1)
    for margin, pool in zip(spec.margins, pools, strict=True):
        if margin.bs == "re":
            groups, slopes = _groups(margin.variables, reader)
            if groups is None or slopes:
                raise InputError(f'the margin with bs="re" needs labels: use factor({slopes[0]}).')
            recipes.append(groups)
            rotations.append(groups.width)
            diagonals.append(np.ones(groups.width))
            norms.append(1.0)
            centre = False
            continue
        marginal = marginals.get(margin, pool)
        centre = centre and marginal.spans_constant
        marginal = marginal.centred() if margin.centred else marginal
        if spec.by_values and len(margin.variables) == 1 and margin.bs not in CUBIC:
            marginal = marginal.on_grid()
        diagonal, rotation = marginal.diagonalised()
        transform = marginal.transform @ rotation
        recipes.append(SplineMargin(margin.variables, marginal.spline.basis, transform))
        rotations.append(rotation)
        diagonals.append(diagonal / diagonal[0])
        norms.append(one_norm(marginal.penalty) / diagonal[0])
        parts.append(marginal)
        sizes = sizes * marginal.row_sizes()
    width = math.prod(map(len, diagonals))
    check_width(width, "the term", *((MAX_DENSE,) if centre else ()))
    penalties = {
        f"[{margin.label}]" if len(norms) > 1 else "": penalty * sizes.max() ** 2 / norm
        for margin, penalty, norm in zip(
            spec.margins, tensor_penalties(diagonals), norms, strict=True
        )
        if not margin.fixed
    }
    if not centre:
        return Smooth(tuple(recipes), penalties, None, tuple(rotations))
    product = TermMatrix(
        tuple(Margin(p.spline.values @ p.transform, p.points.lookup) for p in parts)
    )
    sums = product.transpose_dot(np.tile(marginals.evaluator.counts, len(pools[0]))[None])[0]
    transform = unrotate(rotations).T @ centring(sums)
    penalties = {name: restrict(penalty, transform) for name, penalty in penalties.items()}
    return Smooth(tuple(recipes), penalties, transform, (width - 1,))


def unrotate(rotations: Sequence[np.ndarray | int]) -> np.ndarray:
    """The matrix that takes our coefficients to mgcv's."""
    return reduce(np.kron, [np.eye(r) if isinstance(r, int) else r for r in rotations])


def _groups(variables: tuple[str, ...], reader: Reader) -> tuple[FactorMargin | None, list[str]]:
    """The groups that some variables label, and the other variables.

    Integers are labels. So are whole numbers held as floats, where nothing else is.
    """
    values = {text: reader.value(text) for text in variables}
    labelled = [t for t, v in values.items() if isinstance(v, Factor) or reader.holds_integers(t)]
    if not labelled and len(labelled := _whole(variables, reader)) > 1:
        raise InputError(
            f"{' and '.join(labelled)} all hold whole numbers as floats. Mark those that are "
            "labels with factor()."
        )
    others = [text for text in variables if text not in labelled]
    if not labelled:
        return None, others
    return factor_margin({text: reader.factor(text) for text in labelled}, random=True), others


def _whole(variables: tuple[str, ...], reader: Reader) -> list[str]:
    return [text for text in variables if not np.mod(reader.numbers(text), 1).any()]


def _random_effect(spec: SmoothSpec, reader: Reader) -> Smooth:
    (margin,) = spec.margins
    groups, slopes = _groups(margin.variables, reader)
    size = np.abs(np.prod([reader.numbers(text) for text in slopes], axis=0)).max()
    if size == 0:
        raise InputError("the slope's covariate is zero in every row. Remove the term.")
    margins: tuple[MarginRecipe, ...] = tuple(NumberMargin((text,)) for text in slopes)
    margins = margins if groups is None else (groups, *margins)
    return Smooth(margins, {} if margin.fixed else {"": np.full(margins[0].width, size**2)})


def _curves(spec: SmoothSpec, linked: Sequence[SmoothSpec], marginals: Marginals) -> Smooth:
    reader = marginals.evaluator.reader
    groups, variables = _curve_groups(spec.arguments, reader)
    pool = tuple(dict.fromkeys(_curve_groups(other.arguments, reader)[1] for other in linked))
    marginal = marginals.get(replace(spec.margins[0], variables=variables), pool)
    check_width(groups.width * len(marginal.penalty), "the term")
    transform, diagonals = random_curves(marginal.spline, marginal.points.sample)
    scaling = marginal._replace(transform=transform).row_sizes().max() ** 2
    slopes = [f"[slope{j}]" for j in range(1, len(diagonals) - 1)]
    names = ["", "[intercept]", *(["[slope]"] if len(slopes) == 1 else slopes)]
    penalties = {names[j]: scaling * np.tile(d, groups.width) for j, d in enumerate(diagonals)}
    return Smooth((groups, SplineMargin(variables, marginal.spline.basis, transform)), penalties)


def _curve_groups(
    arguments: tuple[str, ...], reader: Reader
) -> tuple[FactorMargin, tuple[str, ...]]:
    """The one factor of `bs="fs"`, and the rest. Among integers it is the last."""
    labelled = [text for text in arguments if isinstance(reader.value(text), Factor)]
    if not labelled:
        last = arguments[-1]
        labelled = [last] if reader.holds_integers(last) else _whole(arguments, reader)
    if len(labelled) != 1 or len(arguments) < 2:
        raise InputError(
            'bs="fs" takes numeric covariates and then one factor, as in s(x, animal, bs="fs"). '
            "Mark a factor with factor(), or join several with interaction()."
        )
    groups = factor_margin({labelled[0]: reader.factor(labelled[0])}, random=True)
    return groups, tuple(text for text in arguments if text not in labelled)


def _coefficient_names(name: str, smooth: Smooth) -> tuple[str, ...]:
    if smooth.transform is not None or not any(isinstance(m, FactorMargin) for m in smooth.margins):
        return numbered(name, smooth.width)
    parts = [""]
    for margin in smooth.margins:
        if not isinstance(margin, NumberMargin):
            own = margin.names if isinstance(margin, FactorMargin) else range(margin.width)
            parts = [f"{part},{item}" for part in parts for item in own]
    return tuple(f"{name}[{part[1:]}]" for part in parts)
