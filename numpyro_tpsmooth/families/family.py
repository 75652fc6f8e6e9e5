"""What users write: a family, with each parameter free, fixed or given a formula."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families.law import Law
from numpyro_tpsmooth.families.links import Link
from numpyro_tpsmooth.tables import spelling

Setting: TypeAlias = float | str | Sequence[float | str | None] | None
"""Free (None), fixed (a number), a formula, or one of these for each state."""

Key: TypeAlias = str | tuple[str, ...]
"""A family's column, or its columns."""

Kind: TypeAlias = Literal[
    "measurements", "counts", "whole numbers", "angles", "labels", "several columns"
]


@dataclass(frozen=True, repr=False)
class Keyed:
    """A dict of settings, by column or by label, as immutable plain data."""

    keys: tuple[Any, ...]
    values: tuple[Any, ...]

    def __repr__(self) -> str:
        return repr({key: _as_written(value) for key, value in self.as_dict().items()})

    def as_dict(self) -> dict[Any, Any]:
        return dict(zip(self.keys, self.values, strict=True))


@dataclass(frozen=True, repr=False)
class Family(ABC):
    """The base of all observation families.

    A parameter that is left out is free in each state. A number fixes it, a formula makes it a
    function of covariates in each state, and a list gives one of these (or None) for each state.
    """

    options: ClassVar[tuple[str, ...]] = ()
    """The fields that aren't parameters."""

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.name not in self.options:
                value = self.tidy(field.name, getattr(self, field.name))
                object.__setattr__(self, field.name, value)

    def __repr__(self) -> str:
        given = [f.name for f in fields(self) if getattr(self, f.name) != f.default]
        return f"{self.title}({show_arguments({name: getattr(self, name) for name in given})})"

    @property
    def title(self) -> str:
        """The family's name in messages."""
        return type(self).__name__

    @property
    def kind(self) -> Kind:
        """The data that the family describes, which decide whether it can be wrapped."""
        return "measurements"

    @property
    def formulas(self) -> list[str]:
        """Those among its settings."""
        return _formulas(tuple(getattr(self, f.name) for f in fields(self) if f.name != "trials"))

    @property
    def inputs(self) -> list[str]:
        """The columns that its options name, such as a binomial's trials."""
        inner = [getattr(self, field.name) for field in fields(self)]
        own = [getattr(self, "trials", None)]
        own += [name for family in inner if isinstance(family, Family) for name in family.inputs]
        return [name for name in own if isinstance(name, str)]

    def tidy(self, name: str, value: Any) -> Any:
        """A parameter's setting as immutable plain data."""
        return tidy_setting(value, f"{self.title}'s {name}")

    @abstractmethod
    def bind(self, key: Key, frame: pd.DataFrame) -> Law:
        """The distribution for these columns, with all that depends on the table fixed."""

    def written(self, law: Law) -> Sequence[Setting]:
        """`settings`, before their ranges are checked."""
        return [getattr(self, name) for name in law.parameters]

    def settings(self, law: Law) -> tuple[Setting, ...]:
        """What the user wrote for each of the distribution's linear predictors."""
        settings = tuple(self.written(law))
        for (name, link), setting in zip(law.predictors.items(), settings, strict=True):
            for value in by_state(setting):
                if isinstance(value, float):
                    _check_range(value, name, link, law)
        return settings

    def column(self, key: Key) -> tuple[str]:
        """The one column of a univariate family."""
        columns = key if isinstance(key, tuple) else (key,)
        if len(columns) != 1:
            raise InputError(
                f"{self.title} describes one column, but its key is {key!r}. Give each column its "
                "own family, or use MultivariateNormal or Dirichlet for several together."
            )
        return (columns[0],)


class PlainFamily(Family):
    """A family of one column, whose distribution owes nothing to the table."""

    law: ClassVar[type[Law]]

    @property
    def kind(self) -> Kind:
        law = self.law(("",))
        return "angles" if law.angular else "counts" if law.discrete else "measurements"

    def bind(self, key: Key, frame: pd.DataFrame) -> Law:
        return self.law(self.column(key))


class VectorFamily(Family):
    """A family of several columns. A setting holds for all of them, or is a dict by column."""

    @property
    def kind(self) -> Kind:
        return "several columns"

    def tidy(self, name: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            return Keyed(tuple(value), tuple(Family.tidy(self, name, v) for v in value.values()))
        return value if isinstance(value, Keyed) else super().tidy(name, value)

    def columns(self, key: Key, most: int) -> tuple[str, ...]:
        """The checked columns."""
        if not isinstance(key, tuple) or len(key) < 2 or len(set(key)) < len(key):
            raise InputError(
                f"{self.title} describes two or more different columns, but its key is {key!r}. "
                f'Name them in a tuple, as in {{("a", "b"): tps.{self.title}()}}.'
            )
        if len(key) > most:
            raise InputError(
                f"{self.title} takes at most {most} columns, not {len(key)}. Use fewer of them."
            )
        return key

    def by_column(self, name: str, law: Law) -> list[Setting]:
        """A parameter's setting for each column."""
        setting = getattr(self, name)
        if not isinstance(setting, Keyed):
            return [setting] * len(law.columns)
        given = {spelling(key, law.columns): value for key, value in setting.as_dict().items()}
        if unknown := [key for key in given if key not in law.columns]:
            raise InputError(
                f"{self.title}'s {name} names {unknown[0]!r}, which isn't one of its columns. "
                f"Choose from {list(law.columns)}."
            )
        return [given.get(column) for column in law.columns]


def tidy_setting(value: Any, owner: str) -> Setting:
    """None, a float, a string, or a tuple of these."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple) and len(value):
        return tuple(_tidy_entry(entry, owner) for entry in value)
    return _tidy_entry(value, owner)


def by_state(setting: Any) -> tuple[Any, ...]:
    """A setting's entries: one for each state, or one for all."""
    return setting if isinstance(setting, tuple) else (setting,)


def show_arguments(arguments: Mapping[str, Any]) -> str:
    """Keyword arguments as a user would write them."""
    return ", ".join(f"{name}={_as_written(value)!r}" for name, value in arguments.items())


def _formulas(setting: Any) -> list[str]:
    if isinstance(setting, Family):
        return setting.formulas
    if isinstance(setting, Keyed | tuple):
        entries = setting.values if isinstance(setting, Keyed) else setting
        return [formula for entry in entries for formula in _formulas(entry)]
    return [setting] if isinstance(setting, str) else []


def _as_written(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value


def _tidy_entry(value: Any, owner: str) -> float | str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value)):
        return float(value)
    raise InputError(
        f"{owner} can't be {value!r}. Give None (free), a finite number (fixed), a formula, "
        "or a list with one of these for each state."
    )


def _check_range(value: float, name: str, link: Link, law: Law) -> None:
    low, high = link.bounds
    advice = "Fix it inside that range, or leave it free."
    if name in law.circular:
        low, high, advice = -6.3, 6.3, "Angles are in radians: use numpy.radians."
    if low < value < high or (name in law.attainable and low <= value <= high):
        return
    if name in law.circular:
        span = "between -2 pi and 2 pi"
    elif name in law.attainable:
        span = f"from {low:g} to {high:g}"
    else:
        span = "positive" if high == np.inf else f"strictly between {low:g} and {high:g}"
    raise InputError(f"{law.name}.{name} is fixed at {value:g}, but must be {span}. {advice}")
