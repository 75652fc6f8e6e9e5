"""`toward()` in an angle's mean, rewritten as the plain formulas of a `BiasedLaw`'s predictors."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families import Family, Law
from numpyro_tpsmooth.families.circular import AngularLaw, BiasedLaw
from numpyro_tpsmooth.families.family import Setting, by_state
from numpyro_tpsmooth.formula import Design
from numpyro_tpsmooth.formula.smooth_spec import SMOOTHS
from numpyro_tpsmooth.formula.syntax import (
    Call,
    Constant,
    Infix,
    Name,
    Node,
    Unary,
    parse,
    show,
    walk,
)
from numpyro_tpsmooth.tables import describe_rows

_LARGEST = 4 * np.pi + 0.1
"""A difference of two angles in radians is no larger."""


class _Bias(NamedTuple):
    """One call of `toward`."""

    angle: str
    strength: Node | None
    sharing: Call | None
    """The call of `shared` in which it stands."""


def with_biases(family: Family, law: Law, functions: Mapping[str, object] | None) -> Law:
    """The law that a family's formulas ask for. A user's own function may have taken the name."""
    if not isinstance(law, AngularLaw) or "toward" in (functions or {}):
        return law
    formulas = [x for x in by_state(family.settings(law)[0]) if isinstance(x, str)]
    angles = dict.fromkeys(bias.angle for formula in formulas for bias in _split(formula)[1])
    return BiasedLaw(law.columns, law, tuple(angles)) if angles else law


def settings_of(family: Family, law: Law) -> tuple[Setting, ...]:
    """For each of the law's predictors."""
    if not isinstance(law, BiasedLaw):
        return family.settings(law)
    mean, concentration = family.settings(law.base)
    columns = zip(*(_in_one_state(x, law.angles) for x in by_state(mean)), strict=True)
    rest, *biases = (own if isinstance(mean, tuple) else own[0] for own in columns)
    return rest, concentration, *biases


def check_angles(law: Law, designs: Mapping[str, Design], frame: pd.DataFrame) -> None:
    for angle in law.angles if isinstance(law, BiasedLaw) else ():
        design = designs[_direction(angle)]
        if design.offset is not None and (wide := np.abs(design.offset) > _LARGEST).any():
            where = describe_rows(frame, wide & ~design.undefined)
            raise InputError(
                f"In toward({angle}): the angles in {where} look like degrees, and must be "
                "radians: convert them with numpy.radians."
            )


def _in_one_state(mean: float | str | None, angles: tuple[str, ...]) -> list[float | str | None]:
    """What is left of the mean, and then each angle's strength and direction."""
    rest, biases = _split(mean) if isinstance(mean, str) else ("", [])
    settings: list[float | str | None] = [(f"0 {rest}" if rest else 0.0) if biases else mean]
    for angle in angles:
        own = [bias for bias in biases if bias.angle == angle]
        settings += [_strength(own), _direction(angle)] if own else [0.0, 0.0]
    return settings


def _direction(angle: str) -> str:
    return f"0 + offset({angle})"


def _strength(biases: list[_Bias]) -> str:
    terms, level = [], any(bias.strength is None for bias in biases)
    for _, strength, sharing in biases:
        text = "1" if strength is None else show(strength)
        if isinstance(strength, Infix | Unary | Constant):
            text = f"as.numeric({text})"
        elif isinstance(strength, Call) and strength.function in SMOOTHS and not level:
            text, level = f"1 + {text}", True  # A smooth is centred.
        terms.append(text if sharing is None else _within(sharing, parse(text)))
    return " + ".join(terms if level else ["0", *terms])


def _split(formula: str) -> tuple[str, list[_Bias]]:
    """A formula's other terms, each with its sign, and its calls of `toward`."""
    rest, biases = [], []
    for added, node, sharing in _summands(parse(formula), True, None):
        match node:
            case Call("toward", (Name() | Call() | Infix() | Unary() as angle,), keywords) if (
                added and dict(keywords).keys() <= {"strength"}
            ):
                strength = dict(keywords).get("strength", Constant(1.0))
                bias = _Bias(show(angle), None if strength == Constant(1.0) else strength, sharing)
                biases.append(bias)
            case _ if _has_toward(node):
                raise InputError(
                    f"{show(node)} must be a term by itself, added with +, as in toward(z) or "
                    "toward(z, strength=x). The strength's sign is estimated."
                )
            case _:
                text = show(node, 5) if sharing is None else _within(sharing, node)
                rest.append(f"{'+' if added else '-'} {text}")
    return " ".join(rest), list(dict.fromkeys(biases))


def _summands(
    node: Node, added: bool, sharing: Call | None
) -> Iterator[tuple[bool, Node, Call | None]]:
    """Only what holds a call of `toward` is taken apart."""
    match node:
        case Infix(operators, operands) if operators[0] in "+-" and _has_toward(node):
            if sharing is not None and sharing.keywords:
                raise InputError(f"In {show(sharing)}: give each toward() an id of its own.")
            for operator, operand in zip(("+", *operators), operands, strict=True):
                yield from _summands(operand, added == (operator == "+"), sharing)
        case Call("shared", (inner,)) if sharing is None and _has_toward(inner):
            yield from _summands(inner, added, node)
        case _:
            yield added, node, sharing


def _within(sharing: Call, node: Node) -> str:
    return show(Call("shared", (node,), sharing.keywords))


def _has_toward(node: Node) -> bool:
    return any(isinstance(x, Call) and x.function == "toward" for x in walk(node))
