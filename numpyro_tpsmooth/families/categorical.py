"""The law of a column of labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families.family import Family, Key, Keyed, Kind, Setting, by_state
from numpyro_tpsmooth.families.law import Eta, Guess, Law, ScalarLaw, stack
from numpyro_tpsmooth.families.links import LOG, Link, log_softmax
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.tables import column, describe_rows, labels

_MOST_LEVELS = 50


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
        codes, size = y[:, 0].astype(int), len(self.levels)
        overall = (np.bincount(codes, minlength=size) + 0.5) / len(y)
        # A cluster without some label would start its odds where their gradient vanishes.
        probs = np.bincount(codes, weights, size) + 0.1 * overall
        return list(np.delete(probs, self.reference) / probs[self.reference])

    @property
    def location_in_words(self) -> str:
        return f"how late the usual labels of {self.name} come in {list(self.levels)!r:.80}"

    def location(self, eta: Eta) -> float:
        return float(self._probs(eta) @ np.arange(len(self.levels)))

    def _logits(self, eta: Eta) -> Array:
        return stack([*eta[: self.reference], 0.0, *eta[self.reference :]])

    def _probs(self, eta: Eta) -> Array:
        return LOG.to_natural(log_softmax(self._logits(eta)))


@dataclass(frozen=True, repr=False)
class Categorical(Family):
    """The law of a column of labels: text, categories or whole numbers.

    Parameters
    ----------
    prob : None, formula, dict, or a list of these by state
        The labels' probabilities. A formula gives each label's log odds against the first a
        function of its own. A dict from labels to probabilities fixes them all; the labels that
        it leaves out have probability zero.
    """

    prob: str | Mapping[Any, float] | Sequence[str | Mapping[Any, float] | None] | None = None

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
        for reference, level in enumerate(levels):
            if all(probs.get(level, 0) > 0 for probs in fixed):
                return CategoricalLaw((name,), levels, reference)
        raise InputError(
            f"Categorical's prob must leave one label of {name!r} possible in every state. Give "
            "one a small probability, or use known_states if the labels reveal the state."
        )

    def written(self, law: Law) -> Sequence[Setting]:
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
            if all(isinstance(p, float) and p >= 0 for p in probs) and abs(sum(probs) - 1) < 1e-6:
                keys = (key.item() if isinstance(key, np.generic) else key for key in entry)
                return Keyed(tuple(keys), probs)
        raise InputError(
            f"Categorical's prob can't be {entry!r}. Give None (free), a formula, a dict from "
            "labels to probabilities that sum to one, or a list with one of these for each state."
        )
