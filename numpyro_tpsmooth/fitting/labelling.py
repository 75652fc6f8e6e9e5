"""Which states a model tells apart, and the stated order of those that it doesn't."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, islice, permutations

import numpy as np

from numpyro_tpsmooth.fitting.projection import rising_means
from numpyro_tpsmooth.likelihood.objective import SeriesObjective
from numpyro_tpsmooth.model.series import Eta, Series
from numpyro_tpsmooth.model.transitions.base import Pair

_ALL_ORDERS = 5
"""With more states than this, only swaps of two are looked at, unless there are ties."""
_MOST_STEPS = 3000
"""In the search for the symmetries of such a model."""


@dataclass(frozen=True, eq=False)
class Labelling:
    """An `order` is a relabelling in which state `order[j]` becomes state j."""

    objective: SeriesObjective

    @property
    def series(self) -> Series:
        return self.objective.series

    def is_symmetry(self, order: Sequence[int] | np.ndarray) -> bool:
        """Whether the model stays the same."""
        return self._form(order) == self._own_form

    @cached_property
    def distinct_orders(self) -> list[np.ndarray]:
        """One for each different way to hand clusters of rows to the states, the identity first."""
        states = self.series.states
        # A swap and a cycle make up all orders.
        generators = [1, 0, *range(2, states)], [*range(1, states), 0]
        if states > _ALL_ORDERS and all(map(self.is_symmetry, generators)):
            return [np.arange(states)]
        orders: dict[Hashable, np.ndarray] = {}
        for order in state_orders(states):
            orders.setdefault(self._form(np.argsort(order)), order)
        return list(orders.values())

    def by_mean(self, eta: Eta) -> np.ndarray:
        """The symmetry that comes closest to rising means of the first variable."""
        rising = rising_means(self.series, eta)
        if self.is_symmetry(rising):
            return rising
        ranks = np.argsort(rising)
        orders = [order for order in state_orders(len(ranks)) if self.is_symmetry(order)]
        if len(ranks) > _ALL_ORDERS and self.series.layout.has_ties():
            steps = islice(self._symmetric_orders([]), _MOST_STEPS)
            orders += [np.array(order) for order in steps if len(order) == len(ranks)]
        best = orders[0]
        while True:  # swaps need several turns
            following = min((best[order] for order in orders), key=lambda x: tuple(ranks[x]))
            if (following == best).all():
                return best
            best = following

    def relabelled(self, vector: np.ndarray, order: np.ndarray) -> np.ndarray:
        """The coefficients under a symmetry. The initial distribution's stay in place."""
        moved, layout = vector[self._positions(order)], self.series.layout
        labels = dict(zip(layout.pairs, layout.transitions, strict=True))
        for (i, j), source in self._move_sources(order).items():
            if source != (order[i], order[j]):  # The row has a new reference.
                reference = moved[self._places[labels[i, j]]]
                moved[self._places[labels[i, j]]] = 0
                for label in (x for (origin, _), x in labels.items() if origin == i):
                    moved[self._places[label]] -= reference
        return moved

    def _move_sources(self, order: np.ndarray) -> dict[Pair, Pair]:
        """A move that was its row's reference takes the place of the one that becomes it."""
        part = self.series.layout.parts.transitions
        return {
            (i, j): (
                order[i],
                order[j if (order[i], order[j]) in part.pairs else part.references[i]],
            )
            for i, j in part.pairs
        }

    def _positions(self, order: np.ndarray) -> np.ndarray:
        """Where each coefficient comes from."""
        layout, index = self.series.layout, np.arange(self.objective.penalties.size)
        labels = dict(zip(layout.pairs, layout.transitions, strict=True))
        pairs = [(labels[new], labels[old]) for new, old in self._move_sources(order).items()]
        laws = zip(self._law_sources(range(len(order))), self._law_sources(order), strict=True)
        for new, old in (*pairs, *laws):
            if isinstance(new, str):
                index[self._places[new]] = self._places[str(old)]
        return index

    def lambda_sources(self, order: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each smooth, its lambdas and those from which they come under a symmetry."""
        index = self._positions(order)
        blocks = {block.positions[0]: block.lambdas for block in self.objective.penalties.blocks}
        return [(lambdas, blocks[index[first]]) for first, lambdas in blocks.items()]

    def _form(self, order: Sequence[int] | np.ndarray) -> Hashable:
        """Ids may trade places with the states, so they are numbered as they come."""
        layout, numbers = self.series.layout, dict[int, int]()
        labels = dict(zip(layout.pairs, layout.transitions, strict=True))
        pairs, laws = [(i, j) for i in order for j in order], self._law_sources(order)
        sources = [*map(labels.get, pairs), *laws]
        roles = (*map(self._entries.get, pairs), *(self._roles.get(x, x) for x in laws))
        ties = (
            numbers.setdefault(at, len(numbers)) for x in sources for at in self._tied.get(x, ())
        )
        marks = order if self._initial_is_tied else (self._marks[j] for j in order)
        return (*roles, *ties, *marks)

    @cached_property
    def _own_form(self) -> Hashable:
        return self._form(range(self.series.states))

    def _symmetric_orders(self, first: list[int]) -> Iterator[list[int]]:
        """The symmetries that begin so, and their beginnings. With ties, a swap is seldom one."""
        yield first
        wanted = self._form(range(min(len(first) + 1, self.series.states)))
        for j in range(self.series.states):
            if j not in first and self._form([*first, j]) == wanted:
                yield from self._symmetric_orders([*first, j])

    def _law_sources(self, order: Sequence[int] | np.ndarray) -> list[str | float]:
        variables = self.series.layout.variables
        return [x for variable in variables for j in order for x in variable.sources[j]]

    @cached_property
    def _entries(self) -> dict[Pair, Hashable]:
        """What the model says of each transition.

        A reference is like the other moves out of its state, if their differences have their form.
        """
        part = self.series.layout.parts.transitions
        labels = dict(zip(part.pairs, part.labels, strict=True))
        entries: dict[Pair, Hashable] = {pair: self._roles[x] for pair, x in labels.items()}
        for i, j in part.references.items():
            others = [label for (origin, _), label in labels.items() if origin == i]
            roles = {self._roles[label] for label in others}
            alike = len(roles) == 1 and all(map(self._is_plain, others))
            entries[i, j] = roles.pop() if alike else "reference"
        return entries | part.fixed

    def _is_plain(self, label: str) -> bool:
        """Whether a predictor has no offset, no prior, and no shared coefficient."""
        regressions, own = self.series.regressions, self._places[label]
        uses = sum(np.isin(regression.positions, own).sum() for regression in regressions)
        shifted = any(label in r.labels and r.offset is not None for r in regressions)
        return uses == len(own) and not shifted and (self.objective.priors.chosen[own] < 0).all()

    @cached_property
    def _initial_is_tied(self) -> bool:
        """Its logits are against one state, so other labels would undo its ties."""
        layout = self.series.layout
        return any(layout.has_ties(g) for g in layout.groups if g.labels[0] in layout.initial)

    @cached_property
    def _places(self) -> dict[str, np.ndarray]:
        regressions = self.series.regressions
        return {x: row for r in regressions for x, row in zip(r.labels, r.positions, strict=True)}

    @cached_property
    def _tied(self) -> dict[str | float | None, list[int]]:
        """For each predictor, the first position of each term that has an id."""
        return {
            label: [int(row[term.columns.start]) for term in terms if term.tie]
            for labels, terms, _, positions in self.series.regressions
            for label, row in zip(labels, positions, strict=True)
        }

    @cached_property
    def _roles(self) -> dict[str | float, Hashable]:
        """Each predictor's terms and priors."""
        roles: dict[str | float, Hashable] = {}
        for labels, terms, offset, positions in self.series.regressions:
            shape = tuple(
                (
                    term.coefficient_names,
                    term.shared,
                    not term.tie,
                    np.array(term.penalties).tobytes(),
                )
                for term in terms
            )
            shift = None if offset is None else hash(offset.tobytes())
            for label, priors in zip(labels, self.objective.priors.chosen[positions], strict=True):
                roles[label] = hash((shape, shift, priors.tobytes()))
        return roles

    @cached_property
    def _marks(self) -> list[Hashable]:
        """What else sets a state apart: the initial distribution, or the rows that rule it out."""
        series = self.series
        allowed = np.ones((series.states, 1)) if series.allowed is None else series.allowed
        return list(zip(series.initial.marks(), (hash(x.tobytes()) for x in allowed), strict=True))


def state_orders(states: int) -> Iterator[np.ndarray]:
    if states <= _ALL_ORDERS:
        yield from map(np.array, permutations(range(states)))
        return
    yield np.arange(states)
    for i, j in combinations(range(states), 2):
        order = np.arange(states)
        order[[i, j]] = j, i
        yield order
