"""What the terms of `shared(..., id=)` must have in common, across all of a model's formulas."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula.dwell import MAX_DWELL
from numpyro_tpsmooth.formula.evaluate import Evaluator
from numpyro_tpsmooth.formula.outline import Tied, outline
from numpyro_tpsmooth.formula.recipes import FactorMargin, SplineMargin, TermRecipe
from numpyro_tpsmooth.formula.smooth_spec import SmoothSpec
from numpyro_tpsmooth.formula.terms.marginals import Marginals
from numpyro_tpsmooth.formula.variables import Functions, Reader


class Tie(NamedTuple):
    """One id. Its bases are set up once, on the covariates of all its calls together."""

    calls: Sequence[Tied]
    marginals: Marginals
    terms: dict[tuple[int, int], TermRecipe]
    """The first term to take each place, which the later ones must match."""

    def aligned(self, call: Tied) -> Tied:
        """Terms correspond in the order written, unless they are the same ones in another."""
        first = self.calls[0]
        same = {frozenset(x) for x in call.products} == {frozenset(x) for x in first.products}
        return call._replace(
            products=first.products if same else call.products,
            smooths=first.smooths if set(call.smooths) == set(first.smooths) else call.smooths,
        )

    def linked(self, place: int) -> list[SmoothSpec]:
        """The smooths that are one function."""
        return list(dict.fromkeys(self.aligned(call).smooths[place] for call in self.calls))

    def joined(self, terms: Sequence[TermRecipe], place: int) -> list[TermRecipe]:
        """A term, or the by-levels of a smooth, marked with the coefficients that they take."""
        key, result = self.calls[0].id, []
        for level, term in enumerate(terms):
            first = self.terms.setdefault((place, level), term)
            if not _same_form(term, first):
                raise InputError(
                    f"{first.label} and {term.label} are shared with id={key!r}, but their "
                    "coefficients don't correspond. "
                    + (
                        "Give them the same bs, k, m, knots, levels and kind of `by`."
                        if term.smooth
                        else f"They are {first.coefficient_names!r:.150} and "
                        f"{term.coefficient_names!r:.150}. A factor needs the same levels, and an "
                        "intercept in all of these formulas or in none."
                    )
                )
            # A random slope's penalty is scaled by its covariate, and one prior must serve all.
            result.append(
                replace(term, shared=True, tie=(key, first.label), penalties=first.penalties)
            )
        return result


def find_ties(
    formulas: Mapping[str, np.ndarray | None],
    frame: pd.DataFrame,
    knots: Mapping[str, ArrayLike] | None,
    functions: Functions | None,
    track: str | Sequence[str] | None,
    max_dwell: int | None = None,
) -> dict[str, Tie]:
    """By id. `formulas` maps each to the rows in which it may lack its covariates."""
    found: dict[str, list[tuple[Tied, np.ndarray | None]]] = {}
    for formula, optional in formulas.items():
        for call in outline(formula).tied:
            found.setdefault(call.id, []).append((call, optional))
    ties = {}
    for key, pairs in found.items():
        calls = [call for call, _ in pairs]
        _check_calls(calls)
        variables = list(dict.fromkeys(text for call in calls for text in call.variables))
        masks = [np.zeros(len(frame), bool), *(mask for _, mask in pairs if mask is not None)]
        settled = {} if max_dwell is None else {MAX_DWELL: max_dwell}
        reader = Reader(frame, variables, functions, track, None, np.any(masks, axis=0), settled)
        if reader.undefined.all():
            raise InputError(
                f"No row has all of {variables}, which are shared with id={key!r}. Fill their "
                "gaps, or use a shorter lag."
            )
        for text in variables:  # so that `scale` and `poly` learn from these rows
            with suppress(InputError):  # It comes again, with the term's name.
                reader.value(text)
        ties[key] = Tie(calls, Marginals(Evaluator(reader), knots, tied=True), {})
    return ties


def _check_calls(calls: Sequence[Tied]) -> None:
    first = calls[0]
    for call in calls:
        if (len(call.products), len(call.smooths)) != (len(first.products), len(first.smooths)):
            raise InputError(
                f"{first.text} and {call.text} have one id, so they must hold equally many "
                "parametric terms, and equally many smooths. Give each term an id of its own."
            )


def _same_form(one: TermRecipe, other: TermRecipe) -> bool:
    if not one.smooth and one.width == other.width == 1:
        return True
    return _form(one) == _form(other)


def _form(term: TermRecipe) -> list[Any]:
    """All that gives a coefficient its meaning, but for the covariates' names."""
    form: list[Any] = [term.width, term.by_level, len(term.penalties)]
    form.append(None if term.transform is None else term.transform.tobytes())
    for margin in (*term.margins, term.by):
        if isinstance(margin, SplineMargin):
            form.append((id(margin.basis), margin.transform.tobytes()))
        elif isinstance(margin, FactorMargin):
            form.append((margin.levels, margin.reduced))
    return form
