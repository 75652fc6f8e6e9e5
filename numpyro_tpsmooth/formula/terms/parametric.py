"""Parametric terms, with the first level of a factor as its reference."""

import itertools
import math
from functools import reduce

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula.functions import Factor, crossed
from numpyro_tpsmooth.formula.limits import MAX_DENSE, check_width
from numpyro_tpsmooth.formula.outline import Product, naming
from numpyro_tpsmooth.formula.recipes import FactorMargin, NumberMargin, TermRecipe
from numpyro_tpsmooth.formula.syntax import label
from numpyro_tpsmooth.formula.variables import Reader
from numpyro_tpsmooth.runtime.threads import IMPORTING

Coding = dict[str, bool]
"""Some columns of a term: their variables, and whether each lacks its reference level."""


def parametric_terms(products: dict[Product, bool], reader: Reader) -> list[TermRecipe]:
    values = {text: reader.value(text) for product in products for text in product}
    factors = {text for text, value in values.items() if isinstance(value, Factor)}
    waves = {text for text in values if text.startswith("cosinor(") and text in reader.learned}
    terms = []
    for (product, shared), codings in zip(
        products.items(), code(list(products), factors), strict=True
    ):
        name = ":".join(map(label, product)) or "Intercept"
        with naming(name):
            own = {text: values[text] for text in product}
            terms.append(_term(name, own, codings, shared, waves))
    return terms


def factor_margin(
    factors: dict[str, Factor], *, random: bool, reduced: bool = False
) -> FactorMargin:
    levels = crossed(list(factors.values())).levels
    if len(levels) < 2:
        raise InputError(
            f"{':'.join(map(label, factors))} has only one level, {levels[0][0]!r}, and a factor "
            "needs two or more. Remove it from the formula."
        )
    return FactorMargin(tuple(factors), levels, random, reduced)


def code(products: list[Product], factors: set[str]) -> list[list[Coding]]:
    """Decide which reference levels must go, so that no term repeats what earlier ones span."""
    if any(len(product) > 1 and factors.intersection(product) for product in products):
        return code_by_formulaic(products, factors)
    # Among main effects, only the first to span the constant keeps all its levels.
    first = next((p for p in products if factors.issuperset(p)), None)
    return [[{text: text in factors and p != first for text in p}] for p in products]


def code_by_formulaic(products: list[Product], factors: set[str]) -> list[list[Coding]]:
    """formulaic sees stand-ins with two levels, and never the data, whose rows it might drop."""
    with IMPORTING:
        from formulaic import Formula

    names = {text: f"v{i}" for i, text in enumerate(dict.fromkeys(itertools.chain(*products)))}
    texts = {name: text for text, name in names.items()}
    table = pd.DataFrame(
        {
            name: pd.Categorical(["a", "b"]) if text in factors else [0.0, 1.0]
            for text, name in names.items()
        }
    )
    formula = Formula([":".join(names[text] for text in product) or "1" for product in products])
    return [
        [{texts[f.factor.expr]: f.reduced for f in part.factors} for part in term.scoped_terms]
        for term in formula.get_model_matrix(table).model_spec.structure
    ]


def _term(
    name: str,
    values: dict[str, np.ndarray | Factor],
    codings: list[Coding],
    shared: bool,
    waves: set[str],
) -> TermRecipe:
    if not values:
        return TermRecipe(name, (NumberMargin(()),), (name,), shared)
    whole = len(codings) == 1 and len(codings[0]) == len(values)
    margins = tuple(
        factor_margin({text: value}, random=False, reduced=whole and codings[0][text])
        if isinstance(value, Factor)
        else NumberMargin((text,), value[0].size)
        for text, value in values.items()
    )
    width = math.prod(margin.width for margin in margins)
    check_width(width, "the term", *(() if whole else (MAX_DENSE,)))
    names: list[str] = []
    blocks = []
    for coding in codings:
        parts = [
            _names(text, values[text], coding[text], text in waves)
            for text in values
            if text in coding
        ]
        names += map(":".join, itertools.product(*parts))
        if not whole:
            picks = [_pick(margin.width, coding.get(margin.variables[0])) for margin in margins]
            blocks.append(reduce(np.kron, picks))
    transform = None if whole else np.hstack(blocks)
    return TermRecipe(name, margins, tuple(names), shared, transform=transform)


def _pick(width: int, reduced: bool | None) -> np.ndarray:
    """From a variable's indicators: all of them, all but the first, or (for None) their sum."""
    return np.ones((width, 1)) if reduced is None else np.eye(width)[:, int(reduced) :]


def _names(text: str, value: np.ndarray | Factor, reduced: bool, wave: bool) -> list[str]:
    name = label(text)
    if wave:
        return [f"{name}[cos]", f"{name}[sin]"]
    if isinstance(value, Factor):
        return [f"{name}[{'T.' * reduced}{level}]" for level in value.levels[reduced:]]
    return [name] if value[0].size == 1 else [f"{name}[{j + 1}]" for j in range(value[0].size)]
