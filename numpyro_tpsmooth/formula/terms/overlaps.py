"""Terms that span the same functions: nested smooths are trimmed, and collinear terms refused."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.formula.evaluate import Evaluator
from numpyro_tpsmooth.formula.limits import MAX_DENSE, check_width
from numpyro_tpsmooth.formula.matrix import TermMatrix
from numpyro_tpsmooth.formula.recipes import FactorMargin, NumberMargin, TermRecipe, numbered
from numpyro_tpsmooth.formula.terms.smooths import Draft, unrotate
from numpyro_tpsmooth.splines.basis import blocks
from numpyro_tpsmooth.splines.constraints import complement, dependent_columns, triangular_factor
from numpyro_tpsmooth.splines.penalties import diagonalise, null_space, one_norm, restrict

_COLLINEAR = 1e-10
"""The relative size of what is left of a column, once those before it are taken out."""
_CLEARLY_NOT = 1e-6


def side_constraints(
    drafts: Sequence[Draft], parametric: Sequence[TermRecipe], evaluator: Evaluator
) -> list[TermRecipe]:
    """Drop from each smooth the columns that smooths of fewer of its covariates span.

    A penalty then has fewer directions, so which columns go can matter. They are chosen in mgcv's
    own parametrisation, and the term is rotated again afterwards.

    mgcv also trims random curves, and the later of two smooths of equally many covariates. That
    singles out some groups, or one term. Here their penalties tell them apart, and `identify` sees
    to whatever has no penalty. A term that other formulas share must stay whole.
    """
    terms = [draft.term for draft in drafts]
    constant = any(
        not any(isinstance(m, NumberMargin) and m.variables for m in t.margins) for t in parametric
    )
    ones = [evaluator.matrix(TermRecipe("", (NumberMargin(()),), (), False))] * constant
    users: dict[tuple[str, str | None, int], list[int]] = {}
    for i in sorted(range(len(drafts)), key=lambda i: len(drafts[i].spec.arguments)):
        term, spec, rotations = drafts[i]
        if term.random or not rotations:
            continue
        keys = [(text, spec.by, term.by_level) for text in spec.arguments]
        sharing = sorted({j for key in keys for j in users.get(key, [])})
        nested = [j for j in sharing if len(drafts[j].spec.arguments) < len(keys)]
        for key in keys:
            users.setdefault(key, []).append(i)
        if term.tie:
            continue
        for j in (j for j in sharing if not terms[j].tie):
            same = set(drafts[j].spec.arguments) == set(spec.arguments)
            if same and drafts[j].term.width == term.width:
                _spanned(drafts[i], [drafts[j].term], ones, evaluator)  # refuses a mere copy
        if nested and len(lost := _spanned(drafts[i], [terms[j] for j in nested], ones, evaluator)):
            terms[i] = _restricted(term, np.delete(unrotate(rotations).T, lost, axis=1))
    return terms


def _spanned(
    draft: Draft, others: list[TermRecipe], ones: list[TermMatrix], evaluator: Evaluator
) -> np.ndarray:
    """Which of a smooth's columns, in mgcv's parametrisation, add nothing to some other terms."""
    term = draft.term
    check_width(term.width, f"{term.label}, which overlaps {others[0].label},", MAX_DENSE)
    matrices = ones + [evaluator.matrix(one) for one in [*others, term]]
    root = _root_unless_independent(matrices, evaluator, term.width)
    if root is None:
        return np.zeros(0, int)
    earlier = root.shape[1] - term.width
    root[:, earlier:] = root[:, earlier:] @ unrotate(draft.rotations).T
    dropped = dependent_columns(root, earlier)
    if len(dropped) == term.width:
        names = " and ".join(other.label for other in others)
        raise InputError(f"{term.label} is collinear with {names}, and adds nothing. Remove it.")
    return dropped


def identify(terms: Sequence[TermRecipe], evaluator: Evaluator) -> list[TermRecipe]:
    """Check that the data determine whatever no penalty does.

    Two smooths of one covariate, as in `s(x) + s(x, by=g)`, may both hold its straight line. One
    of them gives it up, which changes no fitted value. Anything else is the user's to settle.
    Terms with an id may be determined by other formulas, and are left to the whole model.
    """
    own = iter(_identified([term for term in terms if not term.tie], evaluator))
    return [term if term.tie else next(own) for term in terms]


def unpenalised(matrix: TermMatrix, penalties: Sequence[np.ndarray]) -> TermMatrix:
    return _times(matrix, null_space(penalties) if penalties else None)


def first_collinear(root: np.ndarray, sizes: np.ndarray) -> int | None:
    """The first column of which, for its size, those before it leave nothing."""
    left = np.abs(np.diag(root)) <= _COLLINEAR * sizes
    return int(left.argmax()) if left.any() else None


def _identified(terms: list[TermRecipe], evaluator: Evaluator) -> list[TermRecipe]:
    while True:
        frees = [null_space(term.penalties) if term.penalties else None for term in terms]
        widths = [t.width if f is None else f.shape[1] for t, f in zip(terms, frees, strict=True)]
        if sum(widths) > MAX_DENSE:
            warn(
                f"The formula has {sum(widths):,} unpenalised coefficients, too many to check for "
                'collinearity. Consider s(g, bs="re") for a factor with many levels.'
            )
            return terms
        matrices = [
            _times(evaluator.matrix(term), free)
            for term, free, width in zip(terms, frees, widths, strict=True)
            if width
        ]
        root = _root_unless_independent(matrices, evaluator, sum(widths)) if matrices else None
        if root is None or (column := first_collinear(root, np.linalg.norm(root, axis=0))) is None:
            return terms
        owners = np.repeat(np.arange(len(terms)), widths)[: column + 1]
        # The combination of columns that is zero, and the terms that take part in it.
        sizes = np.linalg.norm(root[:, : column + 1], axis=0)
        shares = np.linalg.solve(root[:column, :column] / sizes[:column], root[:column, column])
        involved = np.unique(owners[:column][np.abs(shares) > _CLEARLY_NOT * sizes[column]])
        i = owners[column]
        term = terms[i]
        others = [terms[j] for j in involved if j != i]
        if not (term.smooth and term.width > 1 and any(_related(term, t) for t in others)):
            name = term.coefficient_names[(owners == i).sum() - 1]
            raise InputError(_collinear(term, name, others, sizes[column] == 0))
        combination = np.append(shares / sizes[:column], -1)
        parts = {j: combination[owners == j] for j in sorted({i, *involved}, reverse=True)}
        able = [j for j in parts if terms[j].width > 1 and _related(term, terms[j])]
        # Neither the names of levels nor the order of terms may choose. So a main effect goes
        # before one level's smooth, and then the term with the largest part in the combination.
        i = min(able, key=lambda j: (_by_level(terms[j]), -np.log(parts[j] @ parts[j]).round(6)))
        free = frees[i]
        lost = (np.eye(terms[i].width) if free is None else free)[:, : len(parts[i])] @ parts[i]
        terms[i] = _restricted(terms[i], complement(lost[:, None]))


def _by_level(term: TermRecipe) -> bool:
    return term.random or isinstance(term.by, FactorMargin)


def _related(term: TermRecipe, other: TermRecipe) -> bool:
    def numeric(recipe: TermRecipe) -> set[str]:
        by = recipe.by.variables if isinstance(recipe.by, NumberMargin) else ()
        return {text for margin in recipe.margins for text in margin.variables}.union(by)

    return other.smooth and bool(numeric(term) & numeric(other))


def _collinear(term: TermRecipe, name: str, others: list[TermRecipe], empty: bool) -> str:
    names = " and ".join(other.label for other in others)
    if term.smooth and not others:
        return (
            f"The columns of {term.label} are collinear: it has too few distinct values to "
            "determine its unpenalised part. Merge sparse levels, lower k, or use select=True."
        )
    if term.smooth:
        return (
            f"{term.label} is collinear with {names}, so their coefficients can't be told apart. "
            "Remove one: a smooth already holds the straight line in its covariates, and with a "
            "numeric by=, that variable's own effect."
        )
    if empty:
        return (
            f"In {term.label}: the column {name} is zero in every row, as when a combination of "
            "levels never occurs. Remove the term, or join its factors with interaction()."
        )
    if names == "Intercept" and all(isinstance(margin, NumberMargin) for margin in term.margins):
        return f"{name} is constant, and so collinear with the Intercept. Remove {term.label}."
    return (
        f"In {term.label}: the column {name} is collinear with {names or 'the others'}, so their "
        "coefficients can't be told apart. Remove one, or centre a covariate that is far from zero."
    )


def _times(matrix: TermMatrix, basis: np.ndarray | None) -> TermMatrix:
    if basis is None:
        return matrix
    return replace(
        matrix, transform=basis if matrix.transform is None else matrix.transform @ basis
    )


def _restricted(term: TermRecipe, basis: np.ndarray) -> TermRecipe:
    """A term on fewer coefficients. `basis` is orthonormal, and maps them to the old ones."""
    penalties = {}
    for name, penalty in zip(term.penalty_names, term.penalties, strict=True):
        if one_norm(smaller := restrict(penalty, basis)) > 1e-12 * one_norm(penalty):
            penalties[name] = smaller
    matrices = list(penalties.values())
    if matrices and (rotated := diagonalise(matrices)) is not None:
        basis, matrices = basis @ rotated[0], rotated[1]
    return replace(
        term,
        coefficient_names=numbered(term.label, basis.shape[1]),
        transform=basis if term.transform is None else term.transform @ basis,
        penalties=tuple(matrices),
        penalty_names=tuple(penalties),
    )


def _remainders(root: np.ndarray) -> np.ndarray:
    return np.abs(np.diag(root)) / np.maximum(np.linalg.norm(root, axis=0), np.finfo(float).tiny)


def upper_factor(matrices: list[TermMatrix], rows: np.ndarray) -> np.ndarray:
    """The triangular factor of some rows of several matrices, side by side."""
    width = sum(matrix.width for matrix in matrices)
    pieces = (rows[block] for block in blocks(len(rows), width, max(2**18, 4 * width**2)))
    return triangular_factor(np.hstack([m.take(p).dense() for m in matrices]) for p in pieces)


def _root_unless_independent(
    matrices: list[TermMatrix], evaluator: Evaluator, last: int
) -> np.ndarray | None:
    """The triangular factor of all the columns, or None if the `last` ones are independent.

    Columns that are independent on some rows are so on all, so a few rows usually settle it.
    """
    width = sum(matrix.width for matrix in matrices)
    rows = np.flatnonzero(evaluator.counts)

    if len(rows) > (few := 4 * width + 200):
        some = np.random.default_rng(0).choice(rows, few, replace=False)
        if _remainders(upper_factor(matrices, some))[-last:].min() > _CLEARLY_NOT:
            return None
    whole = upper_factor(matrices, rows)
    return None if _remainders(whole)[-last:].min() > _CLEARLY_NOT else whole
