"""Formula text to a tree, in the syntax that R and Python share. Nothing is ever run."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NoReturn

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula.limits import MAX_LENGTH, MAX_NESTING


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Constant:
    value: float | str | bool | None


@dataclass(frozen=True)
class Call:
    """A function's call. A tuple or a list is a call of `c`."""

    function: str
    arguments: tuple["Node", ...]
    keywords: tuple[tuple[str, "Node"], ...] = ()


@dataclass(frozen=True)
class Unary:
    operator: str
    operand: "Node"


@dataclass(frozen=True)
class Infix:
    """Operands joined by operators that bind equally, held flat so that long sums aren't deep."""

    operators: tuple[str, ...]
    operands: tuple["Node", ...]


Node = Name | Constant | Call | Unary | Infix

DWELL = "dwell()"
"""Written as a call, but read as the name of a column. See `dwell.py`."""

# R's precedence, from the loosest. Python's % and // keep their own.
_BINDING = {"|": 1, "&": 2, "+": 5, "-": 5, "*": 6, "/": 6, "%": 6, "//": 6, ":": 8, "^": 10}
_BINDING |= dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), 4)
_BINDING |= dict.fromkeys(("%%", "%/%", "%in%"), 7)
_PREFIX = {"!": 3, "-": 9, "+": 9}
_WORDS = {"TRUE": True, "True": True, "FALSE": False, "False": False}
_BLANKS = ("NA", "NULL", "None")
_IDENTIFIER = r"(?:[^\W\d]|\.(?!\d))[\w.\u0300-\u036f]*"
_TOKEN = re.compile(
    rf"""(?P<space>\s+|\#[^\n]*)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    |(?P<name>{_IDENTIFIER})
    |(?P<quoted>`[^`]+`)
    |(?P<string>"[^"]*"|'[^']*')
    |(?P<symbol>%in%|%/%|%%|\*\*|//|[<>=!]=|[-+*/:^%<>!&|=~,()\[\]])
    |(?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_HINTS = {
    "~": "Give only the right-hand side: the response is named elsewhere.",
    "`": "A name in backticks needs both of them.",
    '"': "A quote is not closed.",
    "'": "A quote is not closed.",
    "$": "Name a column by itself, without its table.",
    "[": "Name a column by itself, without its table, and in backticks if need be.",
    ":": "Leave out a package's name, as in splines::, or a colon with no term before it.",
    "{": "Write arithmetic inside I(...).",
    "": "Look for a bracket that is not closed, or an operator with nothing after it.",
}


def parse(text: str) -> Node:
    """Read a formula's right-hand side, with or without its leading `~`."""
    if not isinstance(text, str):
        raise InputError(f"A formula must be text, such as 's(x)', not {type(text).__name__}.")
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}."
        )
    return _parse(text)


@lru_cache(maxsize=512)
def _parse(text: str) -> Node:
    parser = _Parser(text)
    parser.take("~")
    if parser.next == "":
        raise InputError('The formula is empty. For a constant, write "1".')
    node = parser.expression(0, 0)
    parser.expect("")
    return node


class _Parser:
    """Recursive descent by operator precedence."""

    def __init__(self, text: str) -> None:
        self.text = text
        found = [(m.lastgroup, m[0], m.start()) for m in _TOKEN.finditer(text)]
        self.tokens = [token for token in found if token[0] != "space"]
        self.tokens += [("end", "", len(text))] * 2
        self.position = 0

    @property
    def next(self) -> str:
        word = self.tokens[self.position][1]
        return "^" if word == "**" else word

    def take(self, word: str) -> bool:
        found = self.next == word
        self.position += found
        return found

    def expect(self, word: str) -> None:
        if not self.take(word):
            self.fail()

    def fail(self) -> NoReturn:
        kind, word, start = self.tokens[self.position]
        hint = "Look for a missing operator, comma or bracket."
        if kind in ("name", "number", "other"):
            hint += " A column's name with spaces or signs goes in backticks, as in `wind speed`."
        found = f"{word[:40]!r} is unexpected" if word else "it ends too soon"
        raise InputError(
            f"The formula can't be read at character {start + 1}, in "
            f"{self.text[max(start - 30, 0) : start + 30]!r}: {found}. {_HINTS.get(word, hint)}"
        )

    def expression(self, floor: int, depth: int) -> Node:
        """Read on for as long as the operators bind more tightly than `floor`."""
        if depth > MAX_NESTING:
            raise InputError(f"The formula is nested more than {MAX_NESTING} deep, the limit.")
        node: Node
        if (sign := self.next) in _PREFIX:
            self.position += 1
            node = Unary(sign, self.expression(_PREFIX[sign], depth + 1))
        else:
            node = self.atom(depth)
        while (binding := _BINDING.get(self.next, 0)) > floor:
            operators, operands = [], [node]
            while _BINDING.get(self.next) == binding:
                operators.append(self.next)
                self.position += 1
                # Powers group from the right.
                operands.append(self.expression(binding - (operators[-1] == "^"), depth + 1))
            if binding == _BINDING["<"] and len(operators) > 1:
                raise InputError("Comparisons can't be chained. Write (a < x) & (x < b).")
            node = Infix(tuple(operators), tuple(operands))
        return node

    def atom(self, depth: int) -> Node:
        kind, word, _ = self.tokens[self.position]
        if word not in ("(", "[") and kind not in ("number", "string", "quoted", "name"):
            self.fail()
        self.position += 1
        if kind == "number":
            if (value := float(word.rstrip("L"))) == float("inf"):
                raise InputError(f"The number {word[:40]} in the formula is too large.")
            return Constant(value)
        if kind in ("string", "quoted"):
            return Constant(word[1:-1]) if kind == "string" else Name(word[1:-1])
        if word in _WORDS or word in _BLANKS:
            return Constant(_WORDS.get(word))
        if kind == "name":
            node = self.call(word, ")", depth) if self.take("(") else Name(word)
            return Name(DWELL) if node == Call("dwell", ()) else node
        items = self.call("c", ")" if word == "(" else "]", depth)
        bracketed = word == "(" and len(items.arguments) == 1 and not items.keywords
        return items.arguments[0] if bracketed else items

    def call(self, function: str, closer: str, depth: int) -> Call:
        arguments: list[Node] = []
        keywords: dict[str, Node] = {}
        while not self.take(closer):
            kind, word, _ = self.tokens[self.position]
            if kind == "name" and self.tokens[self.position + 1][1] == "=":
                if word in keywords:
                    raise InputError(f"{function}() is given {word}= twice. Remove one.")
                self.position += 2
                keywords[word] = self.expression(0, depth + 1)
            else:
                arguments.append(self.expression(0, depth + 1))
            if self.next != closer:
                self.expect(",")
        return Call(function, tuple(arguments), tuple(keywords.items()))


def show(node: Node, floor: int = 0) -> str:
    """Write a tree in one standard way, which `parse` reads back."""
    match node:
        case Name(name):
            plain = re.fullmatch(_IDENTIFIER, name) and name not in (*_WORDS, *_BLANKS)
            return name if plain or name == DWELL else f"`{name}`"
        case Constant(str(value)):
            return f"'{value}'" if '"' in value else f'"{value}"'
        case Constant(value):
            return repr(value).removesuffix(".0")
        case Call(function, arguments, keywords):
            parts = [*map(show, arguments), *(f"{key}={show(value)}" for key, value in keywords)]
            return f"{function}({', '.join(parts)})"
        case Unary(operator, operand):
            binding = _PREFIX[operator]
            text = operator + show(operand, binding)
        case Infix(operators, (first, *rest)):
            binding = _BINDING[operators[0]]
            text = show(first, binding)
            for operator, operand in zip(operators, rest, strict=True):
                text += operator if operator in ("^", ":", "/") else f" {operator} "
                text += show(operand, binding)
    return f"({text})" if binding <= floor else text


def label(text: str) -> str:
    """A variable's name for people: a plain column goes without its backticks."""
    node = parse(text)
    return node.name if isinstance(node, Name) else text


def children(node: Node) -> tuple[Node, ...]:
    match node:
        case Call(_, arguments, keywords):
            return (*arguments, *(value for _, value in keywords))
        case Unary(_, operand):
            return (operand,)
        case Infix(_, operands):
            return operands
    return ()


def walk(node: Node) -> Iterator[Node]:
    """A node and all those below it."""
    yield node
    for child in children(node):
        yield from walk(child)
