"""A formula's parts: parametric terms, smooths and offsets. No data are needed for this."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula.limits import MAX_MARGINS, MAX_TERMS
from numpyro_tpsmooth.formula.smooth_spec import SMOOTHS, SmoothSpec, id_text, smooth_spec
from numpyro_tpsmooth.formula.syntax import Call, Constant, Infix, Name, Node, Unary, parse, show
from numpyro_tpsmooth.runtime.threads import IMPORTING

Product = tuple[str, ...]
"""A parametric term, as the variables that it multiplies. The intercept has none."""


class Tied(NamedTuple):
    """The terms in one call of `shared(..., id=)`."""

    id: str
    text: str
    products: tuple[Product, ...]
    smooths: tuple[SmoothSpec, ...]

    @property
    def variables(self) -> list[str]:
        groups = [*self.products, *(spec.variables for spec in self.smooths)]
        return [text for group in groups for text in group]


@dataclass(frozen=True)
class Outline:
    """Each term maps to whether all states share it. Those with an id are in `tied` alone."""

    products: dict[Product, bool]
    smooths: dict[SmoothSpec, bool]
    offsets: tuple[str, ...]
    tied: tuple[Tied, ...] = ()

    @property
    def variables(self) -> list[str]:
        groups = [*self.products, *(spec.variables for spec in self.smooths), self.offsets]
        groups += [tuple(call.variables) for call in self.tied]
        return list(dict.fromkeys(text for group in groups for text in group))


@contextmanager
def naming(term: str) -> Iterator[None]:
    """Add the term to any error about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In {term}: {error}") from error.__cause__


def outline(formula: str) -> Outline:
    return _outline(parse(formula), intercept=False)


def _outline(whole: Node, intercept: bool | None) -> Outline:
    """`intercept` is whether the one that goes without saying is shared, or None for none."""
    tied: list[Tied] = []
    parametric: list[tuple[bool, Node, bool]] = []
    smooths: dict[SmoothSpec, bool] = {}
    offsets: list[str] = []
    seen: dict[Node | SmoothSpec, bool] = {}
    for added, node, shared in _summands(whole, True, False):
        term: Node | SmoothSpec = node
        match node:
            case Constant(float(value)) if value in (0, 1):
                intercept = (shared or bool(intercept)) if added == bool(value) else None
                continue
            case Call("shared"):
                tied.append(_tied(node, added))
                continue
            case Call(function) if function in (*SMOOTHS, "offset") and not added:
                raise InputError(f"{show(node)} can't be subtracted. Add it, or leave it out.")
            case Call("offset", (inner,), ()):
                offsets.append(show(inner))
                continue
            case Call("offset"):
                raise InputError(f"{show(node)} must have one argument, as in offset(log(effort)).")
            case Call(function) if function in SMOOTHS:
                with naming(show(node)):
                    term = smooth_spec(node)
                smooths[term] = shared
            case _:
                parametric.append((added, node, shared))
        if added and seen.setdefault(term, shared) != shared:
            raise InputError(f"{show(node)} is both shared and not. Write it once.")
    products: dict[Product, bool] = {} if intercept is None else {(): intercept}
    common = {
        frozenset(p) for p in _expand([(a, node) for a, node, shared in parametric if shared])
    }
    for product in _expand([(added, node) for added, node, _ in parametric]):
        if len(product) > MAX_MARGINS:
            raise InputError(
                f"{':'.join(product)} has more than {MAX_MARGINS} variables, the limit."
            )
        products[product] = frozenset(product) in common
    for call in tied:
        written = [x for x in call.smooths if x in smooths]
        if written or any(len(x) == 1 and parse(x[0]) in seen for x in call.products):
            raise InputError(f"A term of {call.text} is outside it too. Write it once.")
    taken = {frozenset(product) for call in tied for product in call.products}
    products = {p: shared for p, shared in products.items() if frozenset(p) not in taken}
    return Outline(products, smooths, tuple(dict.fromkeys(offsets)), tuple(tied))


def _tied(call: Call, added: bool) -> Tied:
    match call:
        case Call(_, (inner,), (("id", Constant(float() | str() as key)),)) if key != "":
            parts = _outline(inner, intercept=None)
        case _:
            raise InputError(
                f"{show(call)} must have one argument, and may have an id in quotes, as in "
                'shared(x + s(z)) or shared(x, id="a").'
            )
    if not added:
        raise InputError(
            f'{show(call)} can\'t be subtracted. To change its sign, write shared(I(-x), id="a").'
        )
    if parts.tied or parts.offsets or not (parts.products or parts.smooths):
        raise InputError(f"{show(call)} must hold terms with coefficients, and no other id.")
    return Tied(str(id_text(key)), show(call), tuple(parts.products), tuple(parts.smooths))


def _summands(node: Node, added: bool, shared: bool) -> Iterator[tuple[bool, Node, bool]]:
    match node:
        case Infix(operators, operands) if operators[0] in "+-":
            for operator, operand in zip(("+", *operators), operands, strict=True):
                yield from _summands(operand, added == (operator == "+"), shared)
        case Unary("+" | "-" as operator, operand):
            yield from _summands(operand, added == (operator == "+"), shared)
        case Call("shared", (inner,), ()):
            yield from _summands(inner, added, True)
        case _:
            yield added, node, shared


def _expand(summands: list[tuple[bool, Node]]) -> list[Product]:
    """Multiply out `a * b`, `a / b` and `(a + b)^2`, with main effects first.

    That is formulaic's work, but it would run the variables as Python, so it sees only stand-ins.
    It takes half a second to import, and a plain sum does without it.
    """
    variables: dict[str, int] = {}
    texts = [("+" if added else "-", *_stand_in(node, variables)) for added, node in summands]
    if sum(count for *_, count in texts) > MAX_TERMS:
        raise InputError(f"The formula has more than {MAX_TERMS:,} terms, the limit. Use fewer.")
    if all(added and isinstance(node, Name | Call) for added, node in summands):
        return [(text,) for text in variables]
    with IMPORTING:
        from formulaic import Formula
        from formulaic.errors import FormulaicError

    names = list(variables)
    terms: dict[frozenset[str], Product] = {}
    for (sign, text, _), (_, node) in zip(texts, summands, strict=True):
        try:
            expanded = Formula(f"0 + ({text})", _ordering="none")
        except (FormulaicError, TypeError):  # The latter for nesting in terms that cancel.
            raise InputError(
                f"{show(node)} can't be multiplied out. Write out its terms."
            ) from None
        for term in expanded:
            positions = sorted(int(factor.expr[1:]) for factor in term.factors)
            product = tuple(names[position] for position in positions)
            if sign == "+":
                terms[frozenset(product)] = product
            else:
                terms.pop(frozenset(product), None)
    return sorted(terms.values(), key=len)


def _stand_in(node: Node, variables: dict[str, int]) -> tuple[str, int]:
    """A term with its variables renamed v0, v1, ..., and a bound on the terms that it makes."""
    match node:
        case Name("."):
            raise InputError("'.' for all other columns is not supported. Name each covariate.")
        case Name() | Call():
            return f"v{variables.setdefault(show(node), len(variables))}", 1
        case Infix(("^",), (base, Constant(float(power)))) if power in range(1, MAX_MARGINS + 1):
            text, count = _stand_in(base, variables)
            if isinstance(base, Name | Call):
                raise InputError(
                    f"For a power write I({show(node)}); without I() it is {show(base)}."
                )
            if count**power > 100 * MAX_TERMS:
                raise InputError(f"{show(node)[:60]} makes too many terms. Use a lower power.")
            return f"({text}**{power:.0f})", sum(math.comb(count, j + 1) for j in range(int(power)))
        case Infix(operators, operands) if set(operators) <= {"+", "-", "*", "/", ":", "%in%"}:
            text, count = _stand_in(operands[0], variables)
            for operator, operand in zip(operators, operands[1:], strict=True):
                right, more = _stand_in(operand, variables)
                text += f" {operator} {right}"
                counts = {":": count * more, "*": count * more + count + more, "%in%": count}
                count = counts.get(operator, count + more)
            return f"({text})", count
        case Infix(operators) if "|" in operators:
            raise InputError(
                f'({show(node)}) is not supported. Write a random intercept as s(g, bs="re"), and '
                'a random slope as s(g, x, bs="re").'
            )
    raise InputError(
        f"{show(node)} can't stand there in a formula. Put arithmetic and comparisons inside "
        "I(...), and write a column's name unquoted, or in backticks."
    )
