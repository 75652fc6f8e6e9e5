"""The values of a formula's variables on one table."""

import difflib
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from numpyro_tpsmooth import tables
from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula import functions as builtin
from numpyro_tpsmooth.formula.dwell import MAX_DWELL, read_dwell
from numpyro_tpsmooth.formula.functions import Factor, apply
from numpyro_tpsmooth.formula.idioms import translate
from numpyro_tpsmooth.formula.lags import (
    as_lag,
    find_lags,
    find_sources,
    is_missing,
    lag_names,
    leaves,
)
from numpyro_tpsmooth.formula.syntax import (
    DWELL,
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
from numpyro_tpsmooth.runtime.types import Table
from numpyro_tpsmooth.tables.tracks import track_columns

Functions = Mapping[str, Callable[..., Any]]
_CONSTANTS = {"pi": np.pi, "np.pi": np.pi, "T": True, "F": False}
"""These give way to columns of the same name."""


def columns_of(variables: Iterable[str], constants: Iterable[str] = ()) -> tuple[str, ...]:
    """The columns that variables read."""
    names = (n.name for text in variables for n in walk(parse(text)) if isinstance(n, Name))
    return tuple(name for name in dict.fromkeys(names) if name not in constants)


def names_of(variables: Iterable[str], track: str | Sequence[str] | None = None) -> list[str]:
    """The names that variables may look for in a table, with those of lags given as columns."""
    variables = list(variables)
    lags = [text for lag in find_lags(map(parse, variables)) for text in lag_names(*lag)]
    return [*columns_of(variables, _CONSTANTS), *lags, *(track_columns(track) if lags else ())]


def functions_of(variables: Iterable[str]) -> set[str]:
    """The functions that variables call."""
    return {n.function for text in variables for n in walk(parse(text)) if isinstance(n, Call)}


class _NotFinite(Exception):
    """In rows that may be blank. Holds their mask."""


class Reader:
    """Evaluates variables, given as text, with a value for every row of the table.

    With `learned` left out the table is the one being fitted, and what `scale` or `poly` take from
    it is recorded there, as is any name, such as `pi`, that stands for a constant and not a column.
    What is `settled` has been learnt already, for a term that other formulas share.

    In the `optional` rows nothing needs the values. Those of them in which a variable is missing or
    not finite are `blank`, and like rows that lack a lag are read from another row.
    """

    def __init__(
        self,
        data: Table,
        variables: Sequence[str],
        functions: Functions | None,
        track: str | Sequence[str] | None,
        learned: dict[str, Any] | None = None,
        optional: np.ndarray | None = None,
        settled: Mapping[str, Any] | None = None,
    ) -> None:
        self.frame, self.dwells = tables.as_frame(data), 1
        self.rows = len(self.frame)
        called = functions_of(variables)
        self.functions = {name: f for name, f in _checked(functions).items() if name in called}
        self.fitting = learned is None
        self.learned = {} if learned is None else learned
        self.lags = find_lags(map(parse, variables))
        self._track, self._optional, self._settled = track, optional, settled or {}
        self._set_blank(np.zeros(self.rows, bool))
        if optional is not None and optional.any():
            self._find_blanks(variables, optional)
        if DWELL in columns_of(variables):
            if MAX_DWELL in self._settled:
                self.learned[MAX_DWELL] = self._settled[MAX_DWELL]
            self.frame, self.dwells = read_dwell(self.frame, self.learned)
            self._repeat_rows()

    def value(self, text: str) -> np.ndarray | Factor:
        """Labels, if that is what the variable holds, and otherwise one or more columns."""
        node = parse(text)
        value = self._per_row(node, self._evaluate(node, "any"))
        return _as_factor(value) if _is_boolean(value) else value

    def matrix(self, text: str) -> np.ndarray:
        node = parse(text)
        return self._per_row(node, self._number(node)).reshape(self.rows, -1)

    def numbers(self, text: str) -> np.ndarray:
        matrix = self.matrix(text)
        if matrix.shape[1] != 1:
            raise InputError(f"{text} has {matrix.shape[1]} columns, where one is needed.")
        return matrix[:, 0]

    def factor(self, text: str) -> Factor:
        return self._factor(parse(text))

    def holds_integers(self, text: str) -> bool:
        """Whether a variable is a column of an integer type."""
        node = parse(text)
        if isinstance(node, Call) and node.function == "lag":
            node = Name(self._lagged[as_lag(node)][0])
        if not isinstance(node, Name) or node.name not in self.frame.columns:
            return False
        return pd.api.types.infer_dtype(self.frame[node.name]) == "integer"

    def where(self, mask: np.ndarray) -> str:
        by_dwell = (mask & ~self.undefined).reshape(self.dwells, -1)
        return tables.describe_rows(self.frame, by_dwell.any(axis=0))

    def alone(self, variables: Sequence[str]) -> "Reader":
        """For some of the fitted variables, with the rows that only the others lack."""
        if not self.undefined.any():
            return self
        track, settled = self._track, {**self._settled, **self.learned}
        return Reader(self.frame, variables, self.functions, track, None, self._optional, settled)

    def _set_blank(self, blank: np.ndarray) -> None:
        self.blank = blank
        sources = find_sources(self.frame, self.lags, self._track, blank)
        self.undefined, self._rows, self._lagged = sources
        self._columns: dict[tuple[Node, str], Any] = {}

    def _repeat_rows(self) -> None:
        """Once for each value of `dwell()`."""
        count = self.dwells
        self._rows = np.tile(np.arange(self.rows)[self._rows], count)
        self._lagged = {k: (name, np.tile(rows, count)) for k, (name, rows) in self._lagged.items()}
        self.rows, self.undefined = self.rows * count, np.tile(self.undefined, count)
        self._columns = {}

    def _find_blanks(self, variables: Sequence[str], optional: np.ndarray) -> None:
        names = {x.name for text in variables for x in leaves(parse(text)) if isinstance(x, Name)}
        gaps = [_gaps(self.frame, name) for name in names if name in self.frame.columns]
        self._set_blank(optional & np.any(gaps, axis=0))
        # Each pass gets past one more function, such as a logarithm inside `scale`.
        while not self.undefined.all():
            try:
                for text in variables:
                    with suppress(InputError):  # It comes again, with the term's name.
                        self.value(text)
                return
            except _NotFinite as found:
                self._set_blank(self.blank | found.args[0])

    def _excuse(self, bad: np.ndarray) -> None:
        if self._optional is None or self.dwells > 1:  # The blank rows are settled by then.
            return
        if (rows := bad & self._optional & ~self.undefined).any():
            raise _NotFinite(rows)

    def _evaluate(self, node: Node, wanted: str) -> Any:
        """`wanted` is "numbers", "labels", "constant" or "any": how a bare name is read."""
        match node:
            case Constant(value):
                return value
            case Name(name):
                known = name in _CONSTANTS and (wanted == "constant" or name.endswith("pi"))
                if self.fitting and known and name not in self.frame.columns:
                    self.learned[name] = _CONSTANTS[name]
                if name in _CONSTANTS and name in self.learned:
                    return self.learned[name]
                return self._column(node, name, self._rows, wanted)
            case Call("lag"):
                return self._column(node, *self._lagged[as_lag(node)], wanted)
            case Call("I", (inner,), ()):
                return self._evaluate(inner, wanted if wanted != "labels" else "any")
        with np.errstate(all="ignore"):  # what isn't finite is reported, with its rows
            return self._call(node) if isinstance(node, Call) else self._operate(node)

    def _column(self, node: Node, name: str, rows: np.ndarray | slice, wanted: str) -> Any:
        if name == DWELL and self.dwells > 1:
            codes = np.arange(self.dwells).repeat(len(self.frame))
            levels = tuple(range(1, self.dwells + 1))
            return Factor(codes, levels) if wanted == "labels" else codes + 1.0
        if wanted in ("any", "constant"):
            wanted = "labels" if tables.is_factor(self.frame, name) else "numbers"
        if (node, wanted) not in self._columns:
            self._columns[node, wanted] = self._read(name, rows, wanted, isinstance(node, Call))
        return self._columns[node, wanted]

    def _read(self, name: str, rows: np.ndarray | slice, wanted: str, lagged: bool) -> Any:
        frame, column = self.frame, tables.column(self.frame, name)
        if self.blank.any():
            # What no row is read from must not fail the column's checks.
            gaps, read = _gaps(frame, name), np.zeros(len(frame), bool)
            read[rows] = True
            source = np.where(
                gaps & ~read & (self.blank | lagged), gaps.argmin(), np.arange(len(frame))
            )
            column = column.iloc[source].set_axis(frame.index)
            frame = column.to_frame()
        if wanted == "numbers":
            return tables.numbers(frame, name, allow_missing=lagged)[rows]
        if column.dtype.kind == "f":  # asked for as labels, so fractions are meant
            frame = column.astype("category").to_frame()
        codes, levels = tables.labels(frame, name, allow_missing=lagged)
        present, codes = np.unique(codes[rows], return_inverse=True)
        ordered = bool(getattr(column.dtype, "ordered", False))
        return Factor(codes, tuple(levels[code] for code in present), ordered)

    def _number(self, node: Node) -> Any:
        value = self._evaluate(node, "numbers")
        if isinstance(value, Factor | str | tuple) or value is None:
            raise InputError(f"{show(node)} is not a number, and a number is needed there.")
        return np.asarray(value, dtype=float)

    def _vector(self, node: Node) -> Any:
        """One number for all rows, or one for each."""
        value = self._number(node)
        if value.ndim > 1:
            raise InputError(f"{show(node)} has several columns, so it must stand by itself.")
        return value

    def _factor(self, node: Node) -> Factor:
        value = self._per_row(node, self._evaluate(node, "labels"))
        if not isinstance(value, Factor) and value.ndim > 1:
            raise InputError(f"{show(node)} has several columns, so it can't label groups.")
        return _as_factor(value)

    def _constant(self, node: Node) -> Any:
        if isinstance(node, Call) and node.function == "c" and not node.keywords:
            return tuple(map(self._constant, node.arguments))
        value = self._evaluate(node, "constant")
        if isinstance(value, Factor) or np.ndim(value):
            raise InputError(f"{show(node)} must be a constant, not a column.")
        return value.item() if isinstance(value, np.ndarray | np.generic) else value

    def _per_row(self, node: Node, value: Any) -> Any:
        if isinstance(value, Factor):
            return value
        if not isinstance(value, np.ndarray | np.generic | float):
            raise InputError(f"{show(node)} is not a variable. Write a column's name unquoted.")
        value = np.full(self.rows, value) if np.ndim(value) == 0 else value
        if (bad := ~np.isfinite(value).reshape(self.rows, -1).all(axis=1)).any():
            self._excuse(bad)
            unseen = " If nothing could be observed there, make the observation missing."
            raise InputError(
                f"{show(node)} is not finite in {self.where(bad)}. Look for a division by zero, "
                "or the logarithm or root of a number that isn't positive."
                + unseen
                * (self._optional is not None)
            )
        if (bad := (np.abs(value) > 1e150).reshape(self.rows, -1).any(axis=1)).any():
            raise InputError(
                f"{show(node)} is above 1e150 in size in {self.where(bad)}, which is too large to "
                "compute with. Give it a larger unit, or take its logarithm."
            )
        return value

    def _operate(self, node: Node) -> Any:
        match node:
            case Unary(operator, operand):
                value = self._vector(operand)
                if operator == "!":
                    return _unless_undefined(value == 0, value)
                return -value if operator == "-" else value
            case Infix(("==" | "!=" | "%in%" as operator,), (left, right)):
                return self._equal(left, right, operator == "%in%") ^ (operator == "!=")
            case Infix(operators, (first, *rest)) if set(operators) <= set(builtin.ARITHMETIC):
                value = self._vector(first)
                for operator, operand in zip(operators, rest, strict=True):
                    pair = np.asarray(value, dtype=float), self._vector(operand)
                    value = builtin.ARITHMETIC[operator](*pair)
                    if _is_boolean(value):
                        value = _unless_undefined(value, pair[0], pair[1])
                return value
        raise InputError(f"{show(node)} can't be computed. Use brackets, and c(...) for a list.")

    def _equal(self, left: Node, right: Node, among: bool) -> Any:
        one = self._evaluate(left, "any")
        other = self._constant(right) if among else self._evaluate(right, "any")
        options = other if among and isinstance(other, tuple) else (other,)
        sides = [_plain(side) for side in (one, *options)]
        if any(np.ndim(side) > 1 or side is None or isinstance(side, tuple) for side in sides):
            raise InputError(f"{show(left)} and {show(right)} can't be compared row by row.")
        if len({_is_text(side) for side in (one, *options)}) > 1:
            raise InputError(f"{show(left)} and {show(right)} are text and numbers: never equal.")
        if self.fitting and isinstance(one, Factor):
            for option in options:
                if isinstance(option, str) and option not in one.levels:
                    raise InputError(
                        f"{show(left)} has no level {option!r}, only {one.levels!r:.200}."
                    )
        found = np.zeros(np.shape(sides[0]), dtype=bool)
        for side in sides[1:]:
            found = found | (sides[0] == side)
        return _unless_undefined(found, *sides)

    def _call(self, call: Call) -> Any:
        name, arguments = call.function, call.arguments
        if name in self.functions:
            return self._call_users(call)
        if name in builtin.ELEMENTWISE:
            settings = {key: self._vector(node) for key, node in call.keywords}
            return apply(name, builtin.ELEMENTWISE[name], *map(self._vector, arguments), **settings)
        if name == "ifelse" and len(arguments) == 3 and not call.keywords:
            test, yes, no = map(self._vector, arguments)
            return _unless_undefined(np.where(test != 0, yes, no), test)
        if name in builtin.LEARNED and arguments:
            learn, use = builtin.LEARNED[name]
            x = self._per_row(arguments[0], self._vector(arguments[0]))
            if show(call) in self._settled:
                self.learned[show(call)] = self._settled[show(call)]
            elif self.fitting:
                settings = {key: self._setting(node) for key, node in call.keywords}
                values = [x, ~self.undefined, *map(self._setting, arguments[1:])]
                self.learned[show(call)] = apply(name, learn, *values, **settings)
            return use(x, self.learned[show(call)])
        if name in builtin.LABELLING and arguments:
            count = len(arguments) if name == "interaction" else 1
            values = [
                *map(self._factor, arguments[:count]),
                *map(self._constant, arguments[count:]),
            ]
            settings = {key: self._constant(node) for key, node in call.keywords}
            factor = apply(name, builtin.LABELLING[name], *values, **settings)
            reference = settings.get("ref", values[-1])
            if name == "relevel" and self.fitting and factor.levels[0] != reference:
                raise InputError(f"{show(call)}: the levels are {factor.levels!r:.200}.")
            return factor
        raise InputError(_unknown(call, [*builtin.NAMES, *self.functions]))

    def _setting(self, node: Node) -> float | bool:
        value = self._constant(node)
        if not isinstance(value, float | bool) or not np.isfinite(value):
            raise InputError(f"{show(node)} must be a number, TRUE or FALSE.")
        return value

    def _call_users(self, call: Call) -> Any:
        def argument(node: Node) -> Any:
            if isinstance(node, Call) and node.function == "c":
                return self._constant(node)
            value = _plain(self._evaluate(node, "any"))
            if isinstance(value, float) and value.is_integer():
                return int(value)
            return value.copy() if isinstance(value, np.ndarray) else value

        arguments = [argument(node) for node in call.arguments]
        keywords = {key: argument(node) for key, node in call.keywords}
        try:
            result = self.functions[call.function](*arguments, **keywords)
            shape = np.shape(result)
        except Exception as error:
            raise InputError(f"{show(call)} failed with {type(error).__name__}: {error}") from error
        if shape[:1] != (self.rows,) or len(shape) > 2 or 0 in shape:
            raise InputError(
                f"{show(call)} gave shape {shape}, but must give a value for each of the "
                f"{self.rows} rows."
            )
        if (array := np.asarray(result)).dtype.kind == "f":
            self._excuse(~np.isfinite(array).all(axis=1) if len(shape) == 2 else np.isinf(array))
        if len(shape) == 2:
            parts = pd.DataFrame(np.asarray(result)).add_prefix(f"{show(call)} ")
            return np.stack([tables.numbers(parts, name) for name in parts], axis=1)
        name = show(call)
        frame = tables.as_frame({name: result}).set_axis(self.frame.index)
        if frame[name].dtype.kind == "b":
            return frame[name].to_numpy()
        if tables.is_factor(frame, name):
            return Factor(*tables.labels(frame, name), getattr(frame[name].dtype, "ordered", False))
        return tables.numbers(frame, name, allow_missing=True)


def _gaps(frame: pd.DataFrame, name: str) -> np.ndarray:
    """The rows in which a column is missing or infinite."""
    if tables.column(frame, name).dtype.kind == "f":
        return ~np.isfinite(frame[name].to_numpy(float, na_value=np.nan))
    return is_missing(frame, name)


def _checked(functions: Functions | None) -> dict[str, Callable[..., Any]]:
    if functions is None:
        return {}
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise InputError('functions must map names to functions, as in {"logit": logit}.')
    if taken := set(functions) & {"s", "te", "ti", "offset", "shared", "lag", "I", "c"}:
        raise InputError(f"The name {min(taken)!r} has its own meaning in formulas. Use another.")
    return dict(functions)


def _unknown(call: Call, names: list[str]) -> str:
    name = call.function
    if name in names:
        return f"{show(call)} has the wrong arguments for {name}()."
    if name in ("s", "te", "ti", "offset", "shared"):
        return (
            f"{show(call)} must be a term by itself, joined to the others with +. "
            "For a smooth that varies with something else, use by= or ti()."
        )
    if name == "toward":
        return f"{show(call)} can stand only in the mean of tps.VonMises or tps.WrappedCauchy."
    if name == "dwell":
        return f"{show(call)}: write dwell(), with nothing in the brackets."
    if name == "c":
        return f"{show(call)} is a list, where one value is needed."
    if name in ("bs", "ns", "cr", "cc", "cs", "t2", "lo"):
        return f"{name}() is not supported. Use s(), te() or ti(), with fx=TRUE for no penalty."
    if translation := translate(call):
        return translation
    near = difflib.get_close_matches(name.rpartition(".")[2], names, n=1, cutoff=0.75)
    guess = f" Did you mean {near[0]}()?" if near else ""
    return (
        f"A formula can't call {name}().{guess} Pass your own function with "
        f"functions={{{name!r}: ...}}, or use one of: {', '.join(names)}."
    )


def _plain(value: Any) -> Any:
    if not isinstance(value, Factor):
        return value
    return value.labels() if _is_text(value) else np.array(value.levels)[value.codes]


def _is_text(value: Any) -> bool:
    return any(isinstance(v, str) for v in (value.levels if isinstance(value, Factor) else [value]))


def _is_boolean(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic) and value.dtype == bool


def _unless_undefined(result: Any, *inputs: Any) -> Any:
    """Keep a NaN among the inputs, which a comparison would turn into False."""
    for value in inputs:
        if np.asarray(value).dtype.kind == "f" and np.isnan(value).any():
            result = np.where(np.isnan(value), np.nan, result)
    return result


def _as_factor(value: np.ndarray | Factor) -> Factor:
    if isinstance(value, Factor):
        return value
    distinct, codes = np.unique(value, return_inverse=True)
    whole = value.dtype.kind == "f" and (distinct == np.round(distinct)).all()
    return Factor(codes, tuple(int(v) if whole else v for v in distinct.tolist()))
