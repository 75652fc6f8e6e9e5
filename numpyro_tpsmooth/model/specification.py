"""What a user says about a model, checked and put in one form. It has seen no table yet."""

from collections.abc import Callable, Mapping, Sequence, Set
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families import Family
from numpyro_tpsmooth.model.initial import INITIAL_KINDS, Initial
from numpyro_tpsmooth.model.initial.periodic import Periodic  # noqa: F401  Pickles name it here.
from numpyro_tpsmooth.model.transitions import TRANSITION_KINDS, Transitions
from numpyro_tpsmooth.model.transitions.semi_markov import checked_max_dwell
from numpyro_tpsmooth.runtime.arguments import is_whole
from numpyro_tpsmooth.tables.tracks import track_columns

MAX_STATES = 30


class Parts(NamedTuple):
    """Of the chain. The third part, each variable's `Law`, depends on the table."""

    initial: Initial
    transitions: Transitions


@dataclass(frozen=True, eq=False, repr=False)
class Specification:
    """See `HMM`, which adds `fit`."""

    states: Any
    observations: Mapping[Any, Family]
    transitions: str | Mapping[tuple[Any, Any], str | float] = "1"
    _: KW_ONLY
    forbidden: Sequence[tuple[Any, Any]] = ()
    knots: Mapping[str, ArrayLike] | None = None
    initial: Any = "stationary"
    track: str | Sequence[str] | None = None
    time: str | None = None
    known_states: str | None = None
    tie: Any = None
    priors: Mapping[str, Any] | None = None
    functions: Mapping[str, Callable[..., Any]] | None = None
    censored: Mapping[Any, Sequence[Any]] | None = None
    exact: Sequence[Any] = ()
    max_dwell: int | None = None

    def __post_init__(self) -> None:
        # Each value is copied, so that a later change to the user's own can't reach the model.
        def keep(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        keep("states", _state_labels(self.states))
        keep("observations", _observations(self.observations))
        keep("forbidden", self._forbidden())
        keep("transitions", self._transitions())
        columns = tuple(track_columns(self.track))
        keep("track", self.track if isinstance(self.track, str) else columns or None)
        for name in ("time", "known_states"):
            if not isinstance(value := getattr(self, name), str | None):
                raise InputError(f"`{name}` must be a column's name, not a {type(value).__name__}.")
        if not self.observations and self.known_states is None:
            raise InputError(
                "`observations` must map columns to families: {'step': tps.Gamma()}. If it is the "
                "states that you see, leave it empty and name their column with known_states=."
            )
        keep("censored", self._censored())
        keep("exact", self._some_states(() if self.exact is None else self.exact, "exact"))
        keep("max_dwell", checked_max_dwell(self))
        keep("initial", parts_of(self).initial.setting)
        keep("tie", _tie(self.tie))
        for name in ("knots", "priors", "functions"):
            value = getattr(self, name)
            if value is not None and not isinstance(value, Mapping):
                raise InputError(f"`{name}` must be a dict from names, not {value!r:.60}.")
            keep(name, None if value is None else dict(value))
        keep("knots", deepcopy(self.knots))
        if not all(map(callable, (self.functions or {}).values())):
            raise InputError("`functions` must map names to functions, as in {'f': numpy.tanh}.")

    def __repr__(self) -> str:
        given = [(f.name, getattr(self, f.name), f.default) for f in fields(self)]
        shown = [f"{name}={value!r}" for name, value, default in given if value != default]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _position(self, label: Any, owner: str) -> int:
        if isinstance(label, str | int | float | np.generic) and label in self.states:
            return self.states.index(label)
        raise InputError(f"`{owner}` names the state {label!r}, but they are {list(self.states)}.")

    def _pair(self, pair: Any, owner: str) -> tuple[Any, Any]:
        if isinstance(pair, str) or not isinstance(pair, Sequence) or len(pair) != 2:
            raise InputError(f"`{owner}` takes (from, to) pairs of states, not {pair!r}.")
        origin, target = (self.states[self._position(label, owner)] for label in pair)
        return origin, target

    def _some_states(self, given: Any, owner: str) -> tuple[Any, ...]:
        listed = given if np.iterable(given) and not isinstance(given, str) else [given]
        return tuple(self.states[j] for j in sorted({self._position(x, owner) for x in listed}))

    def _censored(self) -> dict[Any, tuple[Any, ...]] | None:
        if self.censored is None:
            return None
        if not isinstance(self.censored, Mapping) or self.known_states is None:
            raise InputError(
                "`censored` maps codes in the column `known_states` to the states that they may "
                "mean, as in known_states='seen', censored={99: [1, 2]}. Give both."
            )
        result = {}
        for given, states in self.censored.items():
            code = given.item() if isinstance(given, np.generic) else given
            if not (isinstance(code, str) or is_whole(code)) or code in self.states:
                raise InputError(
                    f"`censored` has the code {code!r}, but a code must be text or a whole number "
                    "that is no state's label. Recode those rows."
                )
            result[code] = self._some_states(states, "censored")
            if not result[code]:
                raise InputError(f"`censored` gives {code!r} no state. List those it may mean.")
        return result

    def _forbidden(self) -> tuple[tuple[Any, Any], ...]:
        given: Any = () if self.forbidden is None else self.forbidden
        pairs = given if np.iterable(given) else [given]
        return tuple(self._pair(pair, "forbidden") for pair in pairs)

    def _transitions(self) -> str | dict[tuple[Any, Any], str | float]:
        given = self.transitions
        if not isinstance(given, str | Mapping):
            raise InputError(
                "`transitions` must be a formula such as 's(x)', or a dict from (from, to) pairs "
                f"to formulas or fixed numbers, not {given!r:.80}."
            )
        if isinstance(given, str):
            if len(self.states) == 1 and given.strip("~ ") != "1":
                raise InputError(
                    "One state has no transitions. Give the formula to a family's parameter, as "
                    "in tps.Normal(mean='s(x)')."
                )
            return given
        result = {self._pair(pair, "transitions"): _entry(pair, x) for pair, x in given.items()}
        for pair, entry in result.items():
            if pair in self.forbidden and entry != 0:
                raise InputError(
                    f"The transition {pair} is forbidden, so it can't have a formula or a value."
                )
            if pair[0] == pair[1] and isinstance(entry, str):
                raise InputError(
                    f"`transitions` gives {pair} a formula, but staying is each row's reference, "
                    "and follows from the other entries. Give formulas to the moves."
                )
        return result


def parts_of(model: Specification) -> Parts:
    """The one place where the model's arguments choose among the kinds."""
    transitions = next(kind for kind in TRANSITION_KINDS if kind.suits(model))(model)
    transitions.check()
    for kind in INITIAL_KINDS:
        if (initial := kind.parse(model.initial, transitions)) is not None:
            return Parts(initial, transitions)
    *others, last = (kind.usage.format(count=len(model.states)) for kind in INITIAL_KINDS)
    raise InputError(f"`initial` must be {', '.join(others)}, or {last}, not {model.initial!r}.")


def check_observed(model: Specification, asked: str) -> None:
    if not model.observations:
        raise InputError(
            f"{asked} is about the observations, and this model has only states. To check it, "
            "compare their counts with those of simulate(), on a table of first states alone."
        )


def _entry(pair: Any, given: Any) -> str | float:
    if isinstance(given, str):
        return given
    if isinstance(given, Real) and not isinstance(given, bool) and 0 <= float(given) < np.inf:
        return float(given)
    raise InputError(
        f"`transitions` must be a formula for {pair}, or a fixed probability (with `time`, a "
        f"rate), not {given!r:.80}."
    )


def _state_labels(states: Any) -> tuple[Any, ...]:
    # A set has no order, and would give the labels to other states in each run.
    listed = np.iterable(states) and hasattr(states, "__len__")
    if isinstance(states, str | Set) or not (is_whole(states) or listed):
        raise InputError(f"`states` must be a count or a list of labels, not {states!r}.")
    count = states if is_whole(states) else len(states)
    if not 1 <= count <= MAX_STATES:
        raise InputError(
            f"The formula level takes 1 to {MAX_STATES} states, not {count}: each of the "
            "N * (N - 1) transitions has its own predictor. For more, write a NumPyro model "
            "with hmm_factor."
        )
    given = range(count) if is_whole(states) else states
    labels = tuple(label.item() if isinstance(label, np.generic) else label for label in given)
    plain = all(isinstance(label, str) or is_whole(label) for label in labels)
    if not plain or len(set(map(str, labels))) < count:
        raise InputError(f"State labels must be distinct strings or integers, not {list(labels)}.")
    return labels


def _observations(observations: Any) -> dict[Any, Family]:
    if not isinstance(observations, Mapping):
        raise InputError("`observations` must map columns to families: {'step': tps.Gamma()}.")
    seen: set[str] = set()
    for key, family in observations.items():
        if not isinstance(family, Family):
            hint = f" Call it: {family.__name__}()." if isinstance(family, type) else ""
            raise InputError(f"{key!r} needs a family such as tps.Gamma(), not {family!r}.{hint}")
        for column in key if isinstance(key, tuple) else (key,):
            if not isinstance(column, str) or column in seen:
                raise InputError(f"Observed columns need distinct names as text, not {column!r}.")
            seen.add(column)
    return dict(observations)


def _tie(tie: Any) -> tuple[Any, ...] | None:
    """Entries that are each a keyword or a group of names."""
    if tie is None:
        return None
    entries = [tie] if isinstance(tie, str) or not isinstance(tie, Sequence) else list(tie)
    keywords = ("transitions", "states")
    if len(entries) > 1 and all(isinstance(e, str) and e not in keywords for e in entries):
        entries = [entries]
    for entry in entries:
        group = isinstance(entry, list | tuple) and all(isinstance(name, str) for name in entry)
        if not (group or entry in keywords):
            raise InputError(
                f"`tie` takes 'transitions', 'states' or lists of lambda names, not {entry!r}."
            )
    return tuple(entry if isinstance(entry, str) else tuple(entry) for entry in entries)
