"""The Hessian of a user's model from a few directions, where its rows keep to themselves.

In most models, row t of the chains and of the observed sites depends only on row t of the
predictors and on a few other sites. Moving one predictor in all rows at once then gives every
row's own derivative, and dense products with the designs do the rest. Only a track's opening
rows, on which its initial law may depend, are moved one at a time. None of this is assumed: the
caller checks the result against a product with the true Hessian.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.hessian.assembly import Assembly, Group, InitialSteps, Piece, piece_rows
from numpyro_tpsmooth.hessian.coupling import RowCoupling
from numpyro_tpsmooth.hessian.louis import initial_coupling, likelihood_coupling
from numpyro_tpsmooth.hessian.model_matrix import ModelMatrix
from numpyro_tpsmooth.hessian.vector_products import (
    ChainArrays,
    ratio,
    rows_of,
    step_gradients,
    with_exact_steps,
)
from numpyro_tpsmooth.markov.forward_backward import Chain, StatePosterior
from numpyro_tpsmooth.markov.links import Block, Moments
from numpyro_tpsmooth.primitives.predictors import Predictor
from numpyro_tpsmooth.runtime.arrays import spans

Posteriors = Mapping[str, tuple[Chain, StatePosterior]]


class Response(NamedTuple):
    """To one direction in the vector and the predictors."""

    changes: Mapping[str, ChainArrays]
    """Of each chain."""
    gradient_change: np.ndarray
    """The change of the gradient, with the gradients in the chains' arrays held.

    That is the gradient in the vector if one of `others` moved, and else in the predictors.
    """


@dataclass(frozen=True, eq=False)
class RowStructure:
    predictors: tuple[Predictor, ...]
    size: int
    """Of the vector."""
    first: np.ndarray
    opening: int
    """How many of a track's rows its initial law depends on."""

    @cached_property
    def others(self) -> np.ndarray:
        """The entries of the vector that belong to no predictor."""
        return np.setdiff1d(np.arange(self.size), self._positions)

    @cached_property
    def count(self) -> int:
        return sum(len(predictor.positions) for predictor in self.predictors)

    @property
    def direction_count(self) -> int:
        return len(self.others) + self.count * (self.opening + 1)

    def direction(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Each of `others`, then each predictor in all rows, then at each place of the opening."""
        vector, eta = np.zeros(self.size), np.zeros((self.count, len(self.first)))
        place, k = divmod(number - len(self.others) - self.count, self.count)
        if number < len(self.others):
            vector[self.others[number]] = 1
        else:
            eta[k] = 1 if place < 0 else self._places == place
        return vector, eta

    def hessian(self, posteriors: Posteriors, responses: Iterable[Response]) -> np.ndarray:
        """From the response to each direction. A row's inputs are its predictors, then `others`."""
        count, others, inputs = self.count, self.others, self.count + len(self.others)
        opened = self._places < self.opening
        tracks, places = (np.cumsum(self.first) - 1)[opened], self._places[opened]
        half, within = np.zeros((self.size, self.size)), np.zeros((count, count, len(self.first)))
        openings = np.zeros((len(self._first_rows), self.opening, count, self.opening * count))
        jacobians = {name: self._blank(chain) for name, (chain, _) in posteriors.items()}
        for number, (changes, gradient_change) in enumerate(responses):
            if number >= inputs:
                place, k = divmod(number - inputs, count)
                openings[tracks, places, :, number - inputs] = gradient_change[:, opened].T
                for name, change in changes.items():
                    jacobians[name].initial[k, ..., place] = change.initial
                continue
            k = (number + count) % inputs
            if k < count:
                within[k] = np.where(opened, 0.0, gradient_change)
            else:
                half[others[number]] = gradient_change
            for name, change in changes.items():
                jacobians[name].gamma[k], jacobians[name].log_probs[k] = change[1:]
                if k >= count:
                    jacobians[name].initial[k, ..., 0] = change.initial
        half[np.ix_(others, others)] /= 2

        # The rows' own Hessians go with the first chain, to share its matrix products.
        parts = [
            self._of_chain(
                *with_exact_steps(*posteriors[name]), jacobians[name], None if k else within
            )
            for k, name in enumerate(posteriors)
        ] or [self._of_row_hessians(within)]
        total = np.sum(parts, axis=0) + self._of_openings(openings)
        where = np.concatenate([self._positions, others])
        cells = (where[:, None] * self.size + where).ravel()  # Shared coefficients add up.
        return half + half.T + np.bincount(cells, total.ravel(), half.size).reshape(half.shape)

    def _of_chain(
        self,
        chain: Chain,
        posterior: StatePosterior,
        jacobian: ChainArrays,
        row_hessians: np.ndarray | None,
    ) -> np.ndarray:
        inputs, states, _ = jacobian.log_probs.shape
        step = max(piece_rows(inputs * max(inputs, states**2)), len(self._positions))

        def pieces(block: slice) -> Iterator[Piece]:
            for rows in spans(block.start, block.stop, step):
                coupling = _coupling(chain, posterior, jacobian, rows, self.count)
                if row_hessians is not None:
                    coupling.within[:] += row_hessians[..., rows].T
                yield Piece(
                    rows, coupling, self._initial_steps(chain, posterior, jacobian.initial, rows)
                )

        return dict(self._assembly.hessians(pieces, step))[0]

    def _initial_steps(
        self, chain: Chain, posterior: StatePosterior, effects: np.ndarray, rows: slice
    ) -> InitialSteps | None:
        tracks = np.arange(*np.searchsorted(self._first_rows, [rows.start, rows.stop]))
        if not len(tracks):
            return None
        # One law for all is taken to follow the first track.
        first_rows, own = self._first_rows[tracks], tracks * (chain.initial.shape[1] > 1)
        law = chain.initial[:, own]
        initial_gradient = ratio(posterior.smoothed_probs[:, first_rows], law)
        coupling = initial_coupling(law, initial_gradient, effects[:, :, own], self.count)
        return InitialSteps(first_rows, self._opening_rows[own].ravel(), [coupling])

    def _of_row_hessians(self, row_hessians: np.ndarray) -> np.ndarray:
        def pieces(block: slice) -> list[Piece]:
            return [
                Piece(block, RowCoupling.apart(row_hessians[..., block].T, len(self.others)), None)
            ]

        return dict(self._assembly.hessians(pieces, piece_rows(self.count**2)))[0]

    def _of_openings(self, row_hessians: np.ndarray) -> np.ndarray | float:
        """A track's opening rows all pair with each other, so they make one step."""
        if not self.opening:
            return 0.0
        coupling = RowCoupling.apart(
            row_hessians.reshape(len(row_hessians), -1, row_hessians.shape[-1]), len(self.others)
        )
        half = self._assembly.merged(0, coupling, self._opening_rows.ravel()).half
        return half + half.T

    def _blank(self, chain: Chain) -> ChainArrays:
        """Derivatives in a row's inputs; for the initial laws, in those of each opening row."""
        inputs = self.count + len(self.others)
        by_row = (np.zeros((inputs, *array.shape)) for array in (chain.gamma, chain.log_probs))
        return ChainArrays(np.zeros((inputs, *chain.initial.shape, max(self.opening, 1))), *by_row)

    @cached_property
    def _assembly(self) -> Assembly:
        def matrices(rows: np.ndarray) -> list[ModelMatrix]:
            return [
                ModelMatrix.of([term.matrix.take(rows) for term in design.terms])
                for design, _ in self.predictors
            ]

        counts = [len(predictor.positions) for predictor in self.predictors]
        return Assembly(len(self.first), counts, [Group(0, len(self._positions), matrices)])

    @cached_property
    def _positions(self) -> np.ndarray:
        """The predictors' entries of the vector, one predictor after another."""
        return np.concatenate([predictor.positions.ravel() for predictor in self.predictors])

    @cached_property
    def _first_rows(self) -> np.ndarray:
        return np.flatnonzero(self.first)

    @cached_property
    def _places(self) -> np.ndarray:
        return places_in_track(self.first)

    @cached_property
    def _opening_rows(self) -> np.ndarray:
        """A line for each track. One that is too short has zeros for weights where it runs out."""
        rows = self._first_rows[:, None] + np.arange(max(self.opening, 1))
        return np.minimum(rows, len(self.first) - 1)


def places_in_track(first: np.ndarray) -> np.ndarray:
    return np.arange(len(first)) - np.flatnonzero(first)[np.cumsum(first) - 1]


def _coupling(
    chain: Chain, posterior: StatePosterior, jacobian: ChainArrays, rows: slice, varying: int
) -> RowCoupling:
    """The recursion's own share of the Hessian."""
    first, smoothed = chain.first[rows], posterior.smoothed_probs[:, rows]
    gamma = rows_of(chain.gamma, rows)
    pair_probs = step_gradients(chain, posterior, rows) * gamma
    # No step leads into a first row, so the state is paired with itself there.
    pair_probs[..., first] = np.eye(len(pair_probs))[..., None] * smoothed[:, first]
    moves = jacobian.gamma if chain.gamma.shape[-1] == 1 else jacobian.gamma[..., rows]
    moves = ratio(moves, gamma) * np.where(first, 0.0, pair_probs)
    densities = np.where(smoothed > 0, jacobian.log_probs[..., rows], 0.0)
    by_origin = moves.sum(axis=2) + np.einsum("kjt,ijt->kit", densities, pair_probs)
    arriving, weighted = moves.sum(axis=1), densities * smoothed
    # The rows' own Hessians hold the second derivatives of gamma and of the log densities.
    half = np.einsum("kjt,ljt->klt", densities, arriving + weighted / 2)
    second = Block(np.arange(len(half)), half + half.swapaxes(0, 1))
    return likelihood_coupling(
        pair_probs, Moments(by_origin, arriving + weighted, [second]), [], varying
    )
