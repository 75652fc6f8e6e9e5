"""What every kind of initial distribution gives to the rest of the package."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.markov.forward_backward import StatePosterior
from numpyro_tpsmooth.markov.links import Matrices, Moments, Predictors
from numpyro_tpsmooth.model.predictors import Eta
from numpyro_tpsmooth.model.transitions import Transitions
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.tables import Tracks

if TYPE_CHECKING:
    from numpyro_tpsmooth.model.series import Series

Probs = Float[Array, "states #tracks"]


class Window(NamedTuple):
    """For the Hessian: steps whose periodically stationary distribution is the initial one."""

    rows: np.ndarray
    """Whose predictors each step takes: the steps of one track, and then of the next."""
    cycle: Float[np.ndarray, "steps #tracks states states"]
    moments: Callable[[Matrices, Matrices], Moments]
    """From the steps' matrices and weights in the order of `rows`, in the predictors `inputs`."""


@dataclass(frozen=True, eq=False)
class Initial(ABC):
    """The state's distribution at each track's first row. The defaults suit one that is known."""

    states: tuple[Any, ...]
    setting: Any
    """The argument `initial`, as the model keeps it and files hold it."""

    usage: ClassVar[str]
    """How that argument is written, for an error message."""
    scores_first_state: ClassVar[bool] = True
    """Whether the likelihood has a factor for each track's first state."""

    @classmethod
    @abstractmethod
    def parse(cls, given: Any, transitions: Transitions) -> Self | None:
        """None if the argument asks for another kind."""

    @abstractmethod
    def probs(self, series: "Series", eta: Eta[Array], gamma: Matrices) -> Probs:
        """In NumPy or JAX, as `gamma` is."""

    @property
    def formulas(self) -> dict[str, str]:
        """Of its own predictors, by their labels."""
        return {}

    @property
    def cycle_rows(self) -> int | None:
        """The rows in a cycle, if it takes each track to begin with one."""
        return None

    def cycle(self, series: "Series") -> np.ndarray | None:
        """If it is the periodically stationary distribution of some steps, their rows.

        They are (steps, tracks), and end with the step into each track's first row.
        """
        return None

    def distribution(self, values: Predictors) -> Probs:
        """From its own predictors alone, for `predict`."""
        raise InputError(
            f"With initial={self.setting!r}, the initial distribution follows from the transitions "
            "or from the known states. See predict('stationary'), predict('periodic') or "
            "state_probs()."
        )

    def is_free(self, state: int) -> bool:
        """Whether its own predictors move this state's probability."""
        return bool(self.formulas)

    def logit(self, state: int) -> tuple[str | None, int]:
        """Any one predictor that is the logit of this state's probability, with its sign."""
        return None, 1

    def from_probs(self, probs: np.ndarray) -> np.ndarray:
        """The predictors that come nearest to these probabilities, for `start`."""
        return np.zeros(len(self.formulas))

    def relabelled(self, coefficients: np.ndarray, order: np.ndarray) -> np.ndarray:
        """Each predictor's, to search on from when state `order[j]` becomes state j."""
        return np.zeros_like(coefficients)

    def inputs(self, series: "Series") -> tuple[str, ...]:
        """The predictors on which it depends."""
        return tuple(self.formulas)

    def check(self, series: "Series", tracks: Tracks) -> None:  # noqa: B027
        """Refuse a table on which it isn't defined."""

    def gradient(
        self, series: "Series", eta: Eta, gamma: Matrices, posterior: StatePosterior
    ) -> tuple[Matrices, Eta]:
        """The log-likelihood's, in gamma with this part's share added, and in its predictors."""
        return posterior.gamma_gradient, {}

    def window(self, series: "Series", eta: Eta, gamma: Matrices, tracks: slice) -> Window | None:
        """None if it depends on no predictor."""
        return None

    def guess(self) -> Sequence[float]:
        """Probabilities that stand in for it in a pilot fit."""
        return (1 / len(self.states),) * len(self.states)

    def marks(self) -> Sequence[Hashable]:
        """For each state. Only states with equal marks may exchange their labels."""
        return self.guess()
