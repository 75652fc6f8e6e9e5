"""Continuous time, where the instant of entering some absorbing states is known.

The step into such a row is a density: the chain is in some state k just before it, and then jumps.
So for the entered state d, gamma[i, d] is the sum over k of exp(Q gap)[i, k] Q[k, d]. See Jackson
(2011, Journal of Statistical Software 38, issue 8), on exactly observed times of death.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import jax
import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.markov.forward_backward import Chain, StatePosterior
from numpyro_tpsmooth.markov.links import Block, Matrices, Moments, Predictors
from numpyro_tpsmooth.model.transitions.base import Transitions
from numpyro_tpsmooth.model.transitions.continuous import ContinuousTime
from numpyro_tpsmooth.runtime.arrays import Array, Kind, namespace
from numpyro_tpsmooth.tables import Tracks, describe_rows, labels

if TYPE_CHECKING:
    from numpyro_tpsmooth.model.specification import Specification


@dataclass(frozen=True, eq=False)
class ExactEntries(ContinuousTime):
    codes: np.ndarray | None = None
    """Once `bound`, the position of the state that each row enters, or -1."""

    @staticmethod
    def suits(model: "Specification") -> bool:
        return bool(model.exact)

    def check(self) -> None:
        super().check()
        model = self.model
        if model.time is None or model.known_states is None:
            raise InputError(
                "`exact` says that a row known to be in such a state is the instant of entering "
                "it, so it needs both time= and known_states=."
            )
        for j in map(model.states.index, model.exact):
            exits = [k for i, k in (*self.moves, *self._given) if i == j]
            if leaving := [(model.states[j], model.states[k]) for k in exits]:
                raise InputError(
                    f"`exact` is for states that are never left, such as death, but "
                    f"{model.states[j]!r} can be. Add {leaving} to `forbidden`, or take it out of "
                    "`exact`."
                )

    def bound(self, frame: pd.DataFrame, tracks: Tracks) -> Self:
        model, codes = self.model, np.full(len(frame), -1)
        if (name := str(model.known_states)) in frame.columns:
            found = labels(frame, name, levels=model.exact, allow_missing=True)[0][tracks.order]
            codes = np.array([*map(model.states.index, model.exact), -1])[found]
        seen = pd.Series(codes >= 0).groupby(tracks.first.cumsum()).cumsum().to_numpy()
        if (again := tracks.restore((codes >= 0) & (seen > 1))).any():
            raise InputError(
                f"With exact={list(model.exact)}, a row in such a state is the instant of entering "
                f"it, but a track enters one again in {describe_rows(frame, again)}. Drop the rows "
                f"after the first, or make {name!r} missing there."
            )
        # No step leads into a first row.
        entered = tracks.restore(np.where(tracks.first, -1, codes))
        return replace(super().bound(frame, tracks), codes=entered)

    def take(self, rows: np.ndarray | slice) -> Self:
        return replace(super().take(rows), codes=np.asarray(self.codes)[rows])

    def over(self, gap: float) -> Transitions:
        return ContinuousTime(self.model).over(gap)

    def matrices(self, eta: Predictors) -> Matrices:
        gamma = super().matrices(eta)
        density = (gamma * self._jumps(eta)).sum(axis=1, keepdims=True)
        return namespace(gamma).where(self._entered, density, gamma)

    def gradient(self, eta: Predictors, gamma: Matrices, gamma_gradient: Matrices) -> Predictors:
        gamma_gradient = np.where(gamma > 0, gamma_gradient, 0.0)
        before = self._before_jump(eta, gamma_gradient)
        origin, target = self._ends
        jumping = self._entered[target] * (gamma * before).sum(axis=0)[origin]
        return super().gradient(eta, gamma, before) + jumping

    def moments(self, eta: Predictors, gamma: Matrices, weights: Matrices) -> Moments:
        """Given the state just before it, a jump adds one to the score of its own log rate."""
        inverse = np.divide(1.0, gamma, out=np.zeros(gamma.shape), where=gamma > 1e-280)
        before = gamma * self._before_jump(eta, weights * inverse)
        by_origin, by_target, ((places, second),) = super().moments(eta, gamma, before)
        origin, target = self._ends
        jumping = self._entered[target, None] * before[:, origin].swapaxes(0, 1)
        half = by_target[:, origin] * self._entered[target]
        half += np.eye(len(origin))[..., None] * jumping.sum(axis=1) / 2
        by_origin = by_origin + jumping
        arriving = self._entered * by_origin.sum(axis=1, keepdims=True)
        by_target = np.where(self._entered.any(axis=0), arriving, by_target)
        return Moments(by_origin, by_target, [Block(places, second + half + half.swapaxes(0, 1))])

    def expected_time(self, eta: Predictors, posterior: StatePosterior) -> np.ndarray:
        before = np.asarray(self._before_jump(eta, posterior.gamma_gradient))
        return super().expected_time(eta, posterior._replace(gamma_gradient=before))

    def in_probabilities(self, chain: Chain[Kind]) -> Chain[Kind]:
        """Each density is scaled to below one, and the rest goes to a state that is ruled out."""
        xp, entered = namespace(chain.gamma), self._entered
        density = xp.where(entered, chain.gamma, 0.0).sum(axis=1, keepdims=True)
        scale = jax.lax.stop_gradient(1 + density.max(axis=(0, 1)))
        rest = xp.where(np.roll(entered, 1, axis=0), 1 - density / scale, 0.0)
        step = xp.where(entered, density / scale, rest)
        return chain._replace(
            gamma=xp.where(entered.any(axis=0), step, chain.gamma),
            log_probs=chain.log_probs + xp.log(scale),
        )

    @property
    def _entered(self) -> np.ndarray:
        """(states, rows)."""
        return np.arange(len(self.model.states))[:, None] == self.codes

    @property
    def _ends(self) -> np.ndarray:
        return np.array(self.pairs, int).reshape(-1, 2).T

    def _jumps(self, eta: Predictors) -> Array:
        """Each state's rate into the one that a row enters, (states, rows)."""
        rates = self.natural(eta)
        return namespace(rates).where(self._entered, rates, 0.0).sum(axis=1)

    def _before_jump(self, eta: Predictors, gamma_gradient: Matrices) -> Matrices:
        """From a derivative in gamma to that in exp(Q gap)."""
        in_density = (gamma_gradient * self._entered).sum(axis=1, keepdims=True)
        return np.where(self._entered.any(axis=0), in_density * self._jumps(eta), gamma_gradient)
