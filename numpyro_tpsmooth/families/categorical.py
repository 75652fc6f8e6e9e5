"""The distribution of a column of labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families.family import Family, Key, Keyed, Kind, Setting, by_state
from numpyro_tpsmooth.families.law import Eta, Guess, Law, ScalarLaw, stack
from numpyro_tpsmooth.families.links import LOG, Link, log_add, log_softmax
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.tables import column, describe_rows, labels

_MOST_LEVELS = 50
_Entry: TypeAlias = str | Mapping[Any, float | str | None] | None


@dataclass(frozen=True)
class CategoricalLaw(ScalarLaw):
    """`y` holds positions among the levels. Predictors are log odds against the reference."""

    levels: tuple[Any, ...]
    reference: int

    @property
    def predictors(self) -> Mapping[str, Link]:
        others = (level for index, level in enumerate(self.levels) if index != self.reference)
        return {f"odds[{level}]": LOG for level in others}

    @property
    def attainable(self) -> tuple[str, ...]:
        return self.parameters

    discrete = True
    ordered = False

    @property
    def kernel(self) -> Law:
        return CategoricalLaw(("0",), tuple(range(len(self.levels))), self.reference)

    def natural(self, eta: Eta) -> dict[str, Array]:
        probs = self._probs(eta)
        return {f"prob[{level}]": probs[..., index] for index, level in enumerate(self.levels)}

    def read(self, frame: pd.DataFrame, *, responses: bool = True) -> tuple[np.ndarray, np.ndarray]:
        if not responses:
            return np.full((len(frame), 1), float(self.reference)), np.zeros(len(frame), bool)
        codes, _ = labels(frame, self.name, levels=self.levels, allow_missing=True)
        values = column(frame, self.name)
        unseen = (codes < 0) & values.notna().to_numpy()
        unseen[unseen] = [bool(str(value).strip()) for value in values[unseen]]
        if unseen.any():
            raise InputError(
                f"Column {self.name!r} has labels that the model wasn't fitted to "
                f"({describe_rows(frame, unseen)}; the label is {values[unseen].tolist()[0]!r}). "
                f"Recode them as one of {list(self.levels)}, or make them missing."
            )
        return np.where(codes < 0, self.reference, codes).astype(float)[:, None], codes >= 0

    def to_columns(self, y: np.ndarray) -> dict[str, np.ndarray]:
        return {self.name: pd.Series(self.levels).to_numpy()[y[..., 0].astype(int)]}

    def log_prob(self, eta: Eta, y: Array) -> Array:
        log_probs, codes = log_softmax(jnp.asarray(self._logits(eta))), y[..., :1].astype(int)
        axes = max(log_probs.ndim, codes.ndim)
        log_probs, codes = jnp.array(log_probs, ndmin=axes), jnp.array(codes, ndmin=axes)
        return jnp.take_along_axis(log_probs, codes, axis=-1, mode="clip")[..., 0]

    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        reached = np.arange(len(self.levels)) <= y[..., :1]
        return np.minimum((self._probs(eta) * reached).sum(axis=-1), 1.0)

    def sample(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> Array:
        noise = rng.gumbel(size=(*y.shape[:-1], len(self.levels)))
        return np.argmax(self._logits(eta) + noise, axis=-1)

    def expectation(self, eta: Eta, y: np.ndarray) -> Array:
        raise InputError(
            f"{self.name!r} holds labels, which have no mean. Use their probabilities."
        )

    def features(self, y: np.ndarray) -> np.ndarray:
        return (y[:, :1] == np.arange(len(self.levels))).astype(float)

    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        shares = self._shares(y, weights)
        return list(np.delete(shares, self.reference) / shares[self.reference])

    def _shares(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        codes, size = y[:, 0].astype(int), len(self.levels)
        overall = (np.bincount(codes, minlength=size) + 0.5) / len(y)
        # A cluster without some label would start its odds where their gradient vanishes.
        return np.bincount(codes, weights, size) + 0.1 * overall

    @property
    def location_in_words(self) -> str:
        return f"how late the usual labels of {self.name} come in {list(self.levels)!r:.80}"

    def location(self, eta: Eta) -> float:
        return float(self._probs(eta) @ np.arange(len(self.levels)))

    def _logits(self, eta: Eta) -> Array:
        return stack([*eta[: self.reference], 0.0, *eta[self.reference :]])

    def _probs(self, eta: Eta) -> Array:
        return LOG.to_natural(log_softmax(self._logits(eta)))


@dataclass(frozen=True)
class PartlyFixedLaw(CategoricalLaw):
    """Each state has its own reference, so every label has odds, which are one for that label.

    They share out what the fixed probabilities leave. `reference` only stands in missing rows.
    """

    fixed: tuple[int, ...] = ()
    """The levels that also have a fixed probability, as a multiple of what is left."""

    @property
    def predictors(self) -> Mapping[str, Link]:
        odds = {f"odds[{level}]": LOG for level in self.levels}
        return odds | {f"fixed[{self.levels[index]}]": LOG for index in self.fixed}

    @property
    def kernel(self) -> Law:
        return PartlyFixedLaw(("0",), tuple(range(len(self.levels))), 0, self.fixed)

    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        shares = self._shares(y, weights)
        reference = next((k for k in range(len(shares)) if known.get(k, 0) > 0), 0)
        return [*shares / shares[reference], *[1.0] * len(self.fixed)]

    def _logits(self, eta: Eta) -> Array:
        size = len(self.levels)
        given = dict(zip(self.fixed, eta[size:], strict=True))
        shares = log_softmax(stack(eta[:size]))
        return log_add(shares, stack([given.get(k, -np.inf) for k in range(size)]))


@dataclass(frozen=True, repr=False)
class Categorical(Family):
    """The distribution of a column of labels: text, categories or whole numbers.

    Parameters
    ----------
    prob : None, formula, dict, or a list of these by state
        The labels' probabilities. A formula gives each label's log odds against the first a
        function of its own. In a dict from labels, one that is left out is impossible, a number
        is fixed, None is free, and a formula gives the log odds against the dict's first None.
    """

    prob: _Entry | Sequence[_Entry] = None

    @property
    def kind(self) -> Kind:
        return "labels"

    def tidy(self, name: str, value: Any) -> Any:
        if isinstance(value, list | tuple) and len(value):
            return tuple(self._tidy_entry(entry) for entry in value)
        return self._tidy_entry(value)

    def bind(self, key: Key, frame: pd.DataFrame) -> Law:
        (name,) = self.column(key)
        _, levels = labels(frame, name, allow_missing=True)
        if not 2 <= len(levels) <= _MOST_LEVELS:
            remedy = "Leave it out." if len(levels) < 2 else "Merge rare labels."
            raise InputError(
                f"Categorical needs from 2 to {_MOST_LEVELS} labels, but column {name!r} has "
                f"{len(levels)}. {remedy}"
            )
        fixed = [entry.as_dict() for entry in by_state(self.prob) if isinstance(entry, Keyed)]
        if unknown := [label for probs in fixed for label in probs if label not in levels]:
            raise InputError(
                f"Categorical's prob names {unknown[0]!r}, which isn't a label of column "
                f"{name!r}. Choose from {list(levels)}."
            )
        partly = [probs for probs in fixed if None in probs.values()]
        for reference, level in enumerate(levels):
            if not partly and all(probs.get(level, 0) > 0 for probs in fixed):
                return CategoricalLaw((name,), levels, reference)
        given = {level for probs in partly for level, p in _numbers(probs).items() if p > 0}
        return PartlyFixedLaw((name,), levels, 0, tuple(sorted(map(levels.index, given))))

    def written(self, law: Law) -> Sequence[Setting]:
        if isinstance(law, PartlyFixedLaw):
            rows = [_settings(law, entry) for entry in by_state(self.prob)]
            return list(zip(*rows, strict=True)) if isinstance(self.prob, tuple) else rows[0]
        law = cast(CategoricalLaw, law)
        reference = law.levels[law.reference]

        def odds(entry: Any, level: Any) -> Any:
            if isinstance(entry, tuple):
                return tuple(odds(one, level) for one in entry)
            if isinstance(entry, Keyed):
                return entry.as_dict().get(level, 0.0) / entry.as_dict()[reference]
            return entry

        return [odds(self.prob, level) for level in law.levels if level != reference]

    def _tidy_entry(self, entry: Any) -> Keyed | str | None:
        if entry is None or isinstance(entry, str | Keyed):
            return entry
        if isinstance(entry, Mapping):
            probs: Any = tuple(Family.tidy(self, "prob", value) for value in entry.values())
            keys = (key.item() if isinstance(key, np.generic) else key for key in entry)
            given = [p for p in probs if isinstance(p, float)]
            free = None in probs and not any(isinstance(p, tuple) for p in probs)
            whole = len(given) == len(probs) and abs(sum(given) - 1) < 1e-6
            if min(given, default=0) >= 0 and (whole or (free and sum(given) < 1 - 1e-6)):
                return Keyed(tuple(keys), probs)
        raise InputError(
            f"Categorical's prob can't be {entry!r}. Give None (free), a formula, a dict from "
            "labels to probabilities that sum to one, or a list with one of these for each state. "
            "In a dict whose numbers sum to less than one, a label with None takes the rest."
        )


def _numbers(probs: Mapping[Any, Any]) -> dict[Any, float]:
    return {level: p for level, p in probs.items() if isinstance(p, float)}


def _settings(law: PartlyFixedLaw, entry: Keyed | str | None) -> list[Any]:
    """One state's, for each of the law's predictors."""
    if not isinstance(entry, Keyed):
        return [1.0, *[entry] * (len(law.levels) - 1), *[0.0] * len(law.fixed)]
    odds, given = entry.as_dict(), dict[Any, float]()
    if None in odds.values():
        given = _numbers(odds)
        odds |= dict.fromkeys(given, 0.0) | {entry.keys[entry.values.index(None)]: 1.0}
    fixed = [given.get(law.levels[index], 0.0) / (1 - sum(given.values())) for index in law.fixed]
    return [*(odds.get(level, 0.0) for level in law.levels), *fixed]
