"""The arguments of `s`, `te` and `ti`, checked and with mgcv's defaults."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.formula.functions import ARITHMETIC
from numpyro_tpsmooth.formula.limits import MAX_K, MAX_MARGINS
from numpyro_tpsmooth.formula.syntax import Call, Constant, Infix, Name, Node, Unary, label, show
from numpyro_tpsmooth.splines.basis import Order
from numpyro_tpsmooth.splines.catalogue import CUBIC, MULTIVARIATE, SPLINES

SMOOTHS = ("s", "te", "ti")
_SHARED = ("bs", "k", "m", "by", "fx", "id", "xt")
_ARGUMENTS = {"s": _SHARED, "te": (*_SHARED, "d", "np"), "ti": (*_SHARED, "d", "np", "mc")}
_LACKING_ARGUMENTS = {
    "sp": "Fix smoothing parameters with fit(..., lambdas=...).",
    "pc": "Smooths are centred over the data; subtract the prediction at that point instead.",
}
_LACKING_BASES = {
    "bs": "ps",
    "ad": "ps",
    "ds": "tp",
    "gp": "tp",
    "sos": "tp",
    "so": "tp",
    "sf": "tp",
    "sw": "tp",
    "mrf": "re",
    "sz": "fs",
}


@dataclass(frozen=True)
class MarginSpec:
    variables: tuple[str, ...]
    bs: str
    k: int | None
    m: Order
    fixed: bool = False
    centred: bool = False

    @property
    def label(self) -> str:
        return ",".join(map(label, self.variables))


@dataclass(frozen=True)
class SmoothSpec:
    """A smooth as written. `s` has one margin."""

    kind: str
    margins: tuple[MarginSpec, ...]
    by: str | None
    id: str | None
    by_values: bool
    """mgcv's `np`."""
    curves: bool
    """Whether `bs="fs"`. The margin then names the basis of each curve."""

    @property
    def arguments(self) -> tuple[str, ...]:
        return tuple(text for margin in self.margins for text in margin.variables)

    @property
    def variables(self) -> tuple[str, ...]:
        return self.arguments + (() if self.by is None else (self.by,))

    @property
    def label(self) -> str:
        return f"{self.kind}({','.join(margin.label for margin in self.margins)})"


def smooth_spec(call: Call) -> SmoothSpec:
    kind, given = call.function, dict(call.keywords)
    for key in given:
        if key in _LACKING_ARGUMENTS:
            raise InputError(f"mgcv's {key}= is not supported. {_LACKING_ARGUMENTS[key]}")
        if key not in _ARGUMENTS[kind]:
            raise InputError(
                f"{kind}() has no argument {key}=, only {', '.join(_ARGUMENTS[kind])}."
            )
    variables = _variables(call)
    by, extra = _by(given.pop("by", Constant(None))), given.pop("xt", Constant(None))
    options = {key: _constant(key, node) for key, node in given.items()}
    sizes = [len(variables)] if kind == "s" else _dimensions(options.get("d"), len(variables))

    def each(key: str, default: Any) -> list[Any]:
        value = options.get(key)
        values = list(value) if isinstance(value, tuple) else [value]
        if len(values) not in (1, len(sizes)):
            remedy = "Give one." if kind == "s" else "Give one for all, or one for each."
            if kind == "s" and len(variables) > 1:
                remedy += " For one for each covariate, use te() or ti()."
            raise InputError(
                f"{key} has {len(values)} values, but the term has {len(sizes)} "
                f"margin{'s' * (len(sizes) > 1)}. {remedy}"
            )
        return [default if v is None else v for v in values * (len(sizes) // len(values))]

    bases = [_basis(name) for name in each("bs", "tp" if kind == "s" else "cr")]
    curves = "fs" in bases
    if curves and kind != "s":
        raise InputError('bs="fs" can\'t be a margin. Use bs="re" for the factor\'s margin.')
    if curves:
        bases = [_curve_basis(extra)]
    elif extra != Constant(None):
        raise InputError('xt= is supported only to name the basis of bs="fs".')
    orders = [options.get("m")] if kind == "s" else each("m", None)
    settings = zip(sizes, bases, each("k", -1), orders, each("fx", 0), each("mc", 1), strict=True)
    margins = []
    for size, bs, k, m, fixed, centred in settings:
        own, variables = variables[:size], variables[size:]
        if size - curves > 1 and bs not in (*MULTIVARIATE, "re"):
            if kind == "s" or bs == "cc":
                raise InputError(
                    f'bs="{bs}" takes one covariate, not {size - curves}. Use te(), or bs="tp".'
                )
            if "bs" in options:
                warn(f'In {show(call)}, a margin of {size} covariates gets bs="tp", as in mgcv.')
            bs = "tp"
        k = None if bs == "re" else _size(k, None if kind == "s" else 5**size)
        flags = _flag("fx", fixed), kind == "ti" and _flag("mc", centred)
        margins.append(MarginSpec(own, bs, k, _order(m, bs, call), *flags))
    identity = id_text(options.get("id"))
    if any(margin.fixed for margin in margins) and (curves or identity is not None):
        raise InputError('fx=TRUE leaves no penalty, so it can\'t go with id= or bs="fs".')
    by_values = _flag("np", options.get("np", True))
    return SmoothSpec(kind, tuple(margins), by, identity, by_values, curves)


def _variables(call: Call) -> tuple[str, ...]:
    for node in call.arguments:
        if isinstance(node, Constant):
            raise InputError(
                f"{show(node)} is not a covariate. Write columns unquoted, and name other "
                'arguments, as in s(x, k=10, bs="cr").'
            )
    variables = tuple(map(show, call.arguments))
    if not 1 <= len(variables) <= MAX_MARGINS:
        raise InputError(f"a smooth takes from 1 to {MAX_MARGINS} covariates.")
    if len(set(variables)) < len(variables):
        raise InputError("a covariate is repeated. Name each once.")
    return variables


def _constant(key: str, node: Node) -> Any:
    match node:
        case Constant(value):
            return value
        case Name("T" | "F" as name):
            return name == "T"
        case Call("c" | "list", items, ()) if items:
            values = tuple(_constant(key, item) for item in items)
            return values[0] if len(values) == 1 else values
        case Call("rep", (item, Constant(float(times))), ()) if times in range(1, MAX_MARGINS + 1):
            if not isinstance(value := _constant(key, item), tuple):
                return (value,) * int(times)
        case Unary("-", Constant(float(value))):
            return -value
        case Infix(operators, operands) if set(operators) <= set(ARITHMETIC):
            total, *rest = (_constant(key, operand) for operand in operands)
            if all(isinstance(value, float) for value in (total, *rest)):
                with np.errstate(all="ignore"):
                    for operator, value in zip(operators, rest, strict=True):
                        total = float(ARITHMETIC[operator](total, value))
                return total
    raise InputError(
        f"{key}={show(node)} is not a constant. Put text in quotes. A formula can't see your "
        "program's variables: write in the value, for example with an f-string."
    )


def _whole(key: str, value: Any) -> int:
    if not isinstance(value, float) or not value.is_integer():
        raise InputError(f"{key} must be a whole number, not {value!r}.")
    return int(value)


def _flag(key: str, value: Any) -> bool:
    if value not in (0, 1):
        raise InputError(f"{key} must be TRUE or FALSE, not {value!r}.")
    return bool(value)


def _size(value: Any, default: int | None) -> int | None:
    k = default if value == -1 else _whole("k", value)
    if k is not None and k > MAX_K:
        raise InputError(f"k={k:.6g} is too large: the limit is {MAX_K}. Use a smaller k.")
    return k


def _dimensions(value: Any, count: int) -> list[int]:
    if value is None:
        return [1] * count
    sizes = [_whole("d", size) for size in (value if isinstance(value, tuple) else (value,))]
    if sum(sizes) != count or min(sizes) < 1:
        raise InputError(
            f"d must give each margin's number of covariates, and add up to {count}, "
            f"but it is {sizes}."
        )
    return sizes


def _order(value: Any, bs: str, call: Call) -> Order:
    values = value if isinstance(value, tuple) else (value,)
    order = tuple(None if v is None else _whole("m", v) for v in values)
    if bs in CUBIC and not set(order) <= {None, 2}:
        warn(f'In {show(call)}, m has no effect on bs="{bs}", as in mgcv. Use "tp", "ps" or "cp".')
    return () if bs in (*CUBIC, "re") or order == (None,) else order


def _basis(name: Any) -> str:
    if name in _LACKING_BASES:
        raise InputError(
            f'mgcv\'s bs="{name}" is not supported. The nearest is bs="{_LACKING_BASES[name]}".'
        )
    if name not in (*SPLINES, "re", "fs"):
        raise InputError(f"there is no basis {name!r}. Use one of {', '.join(SPLINES)}, re, fs.")
    return name


def _curve_basis(extra: Node) -> str:
    match extra:
        case Constant(None):
            return "tp"
        case Constant(str(name)) | Call("list", (), (("bs", Constant(str(name))),)) if (
            name in SPLINES
        ):
            return name
    raise InputError(
        f'xt= is supported only as xt="cr" or xt=list(bs="cr"), with one of {SPLINES}.'
    )


def _by(node: Node) -> str | None:
    if isinstance(node, Constant) and isinstance(node.value, str) and node.value:
        node = Name(node.value)
    return None if node == Constant(None) else show(node)


def id_text(value: Any) -> str | None:
    if isinstance(value, tuple):
        raise InputError("id must be one number or one name.")
    return None if value is None else str(value).removesuffix(".0")
