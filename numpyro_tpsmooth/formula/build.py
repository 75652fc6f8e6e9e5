"""From formula text and a table to a `Design`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.formula.designs import Design, Recipe
from numpyro_tpsmooth.formula.dwell import MAX_DWELL
from numpyro_tpsmooth.formula.evaluate import Evaluator
from numpyro_tpsmooth.formula.limits import check_width
from numpyro_tpsmooth.formula.outline import Outline, naming, outline
from numpyro_tpsmooth.formula.recipes import TermRecipe
from numpyro_tpsmooth.formula.smooth_spec import SmoothSpec
from numpyro_tpsmooth.formula.terms.marginals import Marginals
from numpyro_tpsmooth.formula.terms.overlaps import identify, side_constraints
from numpyro_tpsmooth.formula.terms.parametric import parametric_terms
from numpyro_tpsmooth.formula.terms.smooths import Draft, smooth_terms
from numpyro_tpsmooth.formula.ties import Tie
from numpyro_tpsmooth.formula.variables import Functions, Reader, names_of
from numpyro_tpsmooth.runtime.types import Table
from numpyro_tpsmooth.tables import as_frame, respelt


def design(
    formula: str,
    data: Table,
    *,
    knots: Mapping[str, ArrayLike] | None = None,
    select: bool = False,
    functions: Functions | None = None,
    track: str | Sequence[str] | None = None,
) -> Design:
    """Set up a formula's terms on a table, as mgcv would.

    Parameters
    ----------
    formula
        A right-hand side, such as 'x + s(tod, bs="cc")'. It is parsed, and never run.
    data
        A pandas, polars or Arrow table, or a dict of arrays. No row is dropped or moved.
    knots
        Covariate to knots. Two values give the period of a cyclic basis.
    select
        Penalise the smooths' null spaces too, so that a whole term can drop out.
    functions
        Your own functions of columns, under the names by which the formula calls them.
    track
        The column, or columns, within which `lag()` looks back.

    Examples
    --------
    >>> hours = {"tod": list(range(24))}
    >>> made = design('s(tod, bs="cc", k=6)', hours, knots={"tod": (0, 24)})
    >>> [term.label for term in made.terms], made.matrix.shape
    (['Intercept', 's(tod)'], (24, 5))
    """
    made = set_up(formula, data, knots, select, functions, track)
    frame = respelt(as_frame(data), names_of(outline(formula).variables, track))
    return replace(made, table=frame.copy(), track=track)


def set_up(
    formula: str,
    data: Table,
    knots: Mapping[str, ArrayLike] | None,
    select: bool,
    functions: Functions | None,
    track: str | Sequence[str] | None,
    optional: np.ndarray | None = None,
    ties: Mapping[str, Tie] | None = None,
    max_dwell: int | None = None,
) -> Design:
    """`design` in an HMM, with its `ties`. The `optional` rows may lack their covariates."""
    if select not in (True, False):
        raise InputError(f"select must be True or False, not {select!r:.60}.")
    parts, ties = outline(formula), ties or {}
    if parts.tied and not ties:
        raise InputError(
            f"{parts.tied[0].text} ties the formulas of an HMM, and a design stands alone. In a "
            "NumPyro model, give that term a predictor of its own, and add it wherever it belongs."
        )
    parts = replace(parts, tied=tuple(ties[call.id].aligned(call) for call in parts.tied))
    readers = [ties[call.id].marginals.evaluator.reader for call in parts.tied]
    settled = {text: value for reader in readers for text, value in reader.learned.items()}
    settled |= {} if max_dwell is None else {MAX_DWELL: max_dwell}
    frame = respelt(as_frame(data), names_of(parts.variables, track))
    reader = Reader(frame, parts.variables, functions, track, optional=optional, settled=settled)
    if reader.undefined.all():
        raise InputError(
            f"No row has the lags in {formula!r:.100}: every track is too short, or the lagged "
            "values are missing. Use a shorter lag."
        )
    evaluator = Evaluator(reader)
    parametric = _parametric(parts, ties, reader)
    width = sum(term.width for term in parametric)
    check_width(width, "The formula")
    drafts = _smooths(parts.smooths, Marginals(evaluator, knots), select, width)
    drafts += _tied_smooths(parts, ties, select)
    check_width(width + sum(draft.term.width for draft in drafts), "The formula")
    labels = Counter(term.label for term in [*parametric, *(draft.term for draft in drafts)])
    if labels and (repeated := labels.most_common(1)[0])[1] > 1:
        raise InputError(f"Two terms would be labelled {repeated[0]!r}. Rename a column.")
    terms = identify(parametric + side_constraints(drafts, parametric, evaluator), evaluator)
    recipe = Recipe(formula, tuple(terms), parts.offsets, reader.learned, tuple(reader.functions))
    return recipe.evaluate(evaluator, set())


def _parametric(parts: Outline, ties: Mapping[str, Tie], reader: Reader) -> list[TermRecipe]:
    """A product may come several times, with different ids. It is coded once."""
    entries = [(product, 0, None) for product in parts.products] + [
        (product, k, ties[call.id])
        for call in parts.tied
        for k, product in enumerate(call.products)
    ]
    entries.sort(key=lambda entry: len(entry[0]))
    distinct = {frozenset(product): product for product, _, _ in entries}
    coded = parametric_terms({x: parts.products.get(x, True) for x in distinct.values()}, reader)
    by_product, terms = dict(zip(distinct, coded, strict=True)), []
    repeats: Counter[str] = Counter()
    for product, place, tie in entries:
        term = by_product[frozenset(product)]
        if tie is not None:
            (term,) = tie.joined([term], place)
            term = replace(term, label=_numbered(term.label, repeats, term.label))
        terms.append(term)
    return terms


def _tied_smooths(parts: Outline, ties: Mapping[str, Tie], select: bool) -> list[Draft]:
    drafts: list[Draft] = []
    repeats = Counter((spec.label, spec.by) for spec in parts.smooths)
    specs = [*parts.smooths, *(spec for call in parts.tied for spec in call.smooths)]
    for call in parts.tied:
        tie = ties[call.id]
        for k, spec in enumerate(call.smooths):
            name, linked = _numbered(spec.label, repeats, (spec.label, spec.by)), tie.linked(k)
            with naming(call.text):
                if spec.id is not None and any(x.id == spec.id for x in specs if x != spec):
                    raise InputError(
                        f"another smooth has id={spec.id} too. Make their lambdas equal with the "
                        "model's `tie` instead."
                    )
                for other in linked:
                    _check_linkable(other, linked[0], call.id)
                own = smooth_terms(spec, name, True, linked, tie.marginals, select)
            own = own if spec.id is None else _tied(own, spec.id, {})
            terms = tie.joined([draft.term for draft in own], len(call.products) + k)
            drafts += [draft._replace(term=term) for draft, term in zip(own, terms, strict=True)]
    return drafts


def _numbered(label: str, repeats: Counter[Any], key: Any) -> str:
    """A label, and from its second use a number too."""
    repeats[key] += 1
    return label if repeats[key] == 1 else f"{label}.{repeats[key]}"


def _smooths(
    smooths: dict[SmoothSpec, bool], marginals: Marginals, select: bool, width: int
) -> list[Draft]:
    drafts: list[Draft] = []
    repeats: Counter[tuple[str, str | None]] = Counter()
    lambdas: dict[str, tuple[str, ...]] = {}
    for spec, shared in smooths.items():
        name = _numbered(spec.label, repeats, (spec.label, spec.by))
        linked = [spec] if spec.id is None else [other for other in smooths if other.id == spec.id]
        with naming(name):
            for other in linked:
                _check_linkable(other, linked[0], spec.id)
            own = smooth_terms(_like(spec, linked[0]), name, shared, linked, marginals, select)
            own = own if spec.id is None else _tied(own, spec.id, lambdas)
        width += sum(draft.term.width for draft in own)
        check_width(width, "The formula")
        drafts += own
    return drafts


def _tied(drafts: list[Draft], key: str, lambdas: dict[str, tuple[str, ...]]) -> list[Draft]:
    """Give terms the lambdas of their id, which are named after its first smooth."""
    first = drafts[0].term
    whole = first.aliases[-1] if len(drafts) > 1 else first.label
    own = tuple(whole + name.removeprefix(first.label) for name in first.penalty_names)
    names = lambdas.setdefault(key, own)
    if len(names) != len(own):
        raise InputError(f"smooths with id={key} must have equally many penalties.")
    return [draft._replace(term=replace(draft.term, penalty_names=names)) for draft in drafts]


def _check_linkable(spec: SmoothSpec, first: SmoothSpec, key: str | None) -> None:
    def shape(smooth: SmoothSpec) -> Any:
        return (
            smooth.kind,
            smooth.curves,
            [(len(m.variables), m.bs == "re") for m in smooth.margins],
        )

    if shape(spec) != shape(first):
        raise InputError(
            f"{first.label} and {spec.label} have id={key}, but are not smooths of one kind "
            "with equally many covariates. Give them different ids."
        )


def _like(spec: SmoothSpec, first: SmoothSpec) -> SmoothSpec:
    """Smooths with one id all have the basis of the first, or their lambda would mean little."""
    pairs = zip(first.margins, spec.margins, strict=True)
    margins = tuple(replace(model, variables=own.variables) for model, own in pairs)
    if margins != spec.margins:
        warn(
            f"{spec.label} takes bs, k and m from {first.label}, which has the same id, as in mgcv."
        )
    return replace(spec, margins=margins, by_values=first.by_values)
