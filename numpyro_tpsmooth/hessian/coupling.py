"""The covariances between the steps' scores, and how neighbouring steps merge.

Every pair of steps is coupled, but only through the state between them. For s < t,

    Cov(u_t, u_s) = incoming[t]' transfer[t-1] ... transfer[s+1] outgoing[s],

where the inner axis has the N - 1 contrasts of the states with the last one. Two neighbours merge
into one step of the same form. So there is no loop over rows, and parts of a series need not wait
for each other. docs/hessian.md has the derivation. Sarkka and Garcia-Fernandez (2021, IEEE
Transactions on Automatic Control 66, 299-306) likewise merge the steps of a smoother.
"""

from collections.abc import Sequence
from typing import Generic, NamedTuple

import numpy as np
from jaxtyping import Float

from numpyro_tpsmooth.hessian.stacks import Stack, blocks, summed_outer, taken, times
from numpyro_tpsmooth.runtime.arrays import Kind_co, namespace


class Coupling(NamedTuple, Generic[Kind_co]):
    """In coordinates that all steps share, such as coefficients."""

    half: Float[Kind_co, "shared shared"]
    """Added to its transpose, the Hessian within the steps, summed over them."""
    incoming: Float[Kind_co, "steps contrasts shared"]
    """The score's covariance with the indicator of each state before the step."""
    outgoing: Float[Kind_co, "steps contrasts shared"]
    """The score's expectation given each state after the step, less that given the last."""
    transfer: Float[Kind_co, "steps contrasts contrasts"]
    """From the contrasts before a step, on the last axis, to those after it."""


class RowCoupling(NamedTuple, Generic[Kind_co]):
    """With coordinates of each step's own too: the predictors that vary by row, row after row."""

    shared: Coupling[Kind_co]
    within: Float[Kind_co, "steps own own"]
    """The step's own Hessian, in its own coordinates."""
    across: Float[Kind_co, "steps own shared"]
    """Likewise, between its own coordinates and the shared ones."""
    incoming: Float[Kind_co, "steps contrasts own"]
    outgoing: Float[Kind_co, "steps contrasts own"]

    @staticmethod
    def of(half: Stack, by_step: Sequence[Stack]) -> "RowCoupling[Stack]":
        return RowCoupling(Coupling(half, *by_step[:3]), *by_step[3:])

    @classmethod
    def apart(cls, within: np.ndarray, shared: int) -> "RowCoupling":
        """Steps that are independent, and don't touch the shared coordinates."""
        steps, own, _ = within.shape
        none = [np.zeros((steps, 0, width)) for width in (shared, shared, 0, own, own)]
        by_step = [*none[:3], within, np.zeros((steps, own, shared)), *none[3:]]
        return cls.of(np.zeros((shared, shared)), by_step)

    @property
    def by_step(self) -> tuple[Kind_co, ...]:
        return *self.shared[1:], *self[1:]

    def part(self, steps: slice) -> "RowCoupling":
        """What is summed over all the steps goes to the part that has the first."""
        half = np.asarray(self.shared.half) * (steps.start == 0)
        return self.of(half, [np.asarray(x)[steps] for x in self.by_step])


def arranged(parts: Sequence[RowCoupling], order: np.ndarray) -> RowCoupling:
    """Some couplings' steps, end to end, in the given order. Step -1 changes nothing."""
    identity = [np.zeros((1, *x.shape[1:])) for x in parts[0].by_step]
    identity[2][0] = np.eye(identity[2].shape[1])
    stacks = zip(*(part.by_step for part in parts), identity, strict=True)
    return RowCoupling.of(
        np.asarray(sum(part.shared.half for part in parts)), [taken(x, order) for x in stacks]
    )


def doubled(coupling: RowCoupling) -> RowCoupling:
    """Each two neighbours, of an even number, as one step with the own coordinates of both."""
    half = coupling.shared.half
    first, second = (RowCoupling.of(half, steps) for steps in _neighbours(coupling.by_step))
    half = half + summed_outer(second.shared.incoming, first.shared.outgoing)
    between = times(first.outgoing.mT, second.incoming)
    across = [
        [first.across + times(first.outgoing.mT, second.shared.incoming)],
        [second.across + times(second.incoming.mT, first.shared.outgoing)],
    ]
    return RowCoupling(
        Coupling(half, *_composed(first.shared[1:], second.shared[1:])),
        blocks([[first.within, between], [between.mT, second.within]]),
        blocks(across),
        blocks([[first.incoming, times(first.shared.transfer.mT, second.incoming)]]),
        blocks([[times(second.shared.transfer, first.outgoing), second.outgoing]]),
    )


def merged(coupling: Coupling[Stack]) -> Coupling[Stack]:
    """All the steps as one, in NumPy or JAX."""
    half, steps = coupling.half, list(coupling[1:])
    xp = namespace(half)
    later, earlier = [], []
    while (count := len(steps[0])) > 1:
        first, second = _neighbours(steps)
        later.append(second[0])
        earlier.append(first[1])
        pairs = zip(_composed(first, second), steps, strict=True)
        steps = [xp.concatenate([new, old[-1:]]) if count % 2 else new for new, old in pairs]
    if later:
        half = half + summed_outer(xp.concatenate(later), xp.concatenate(earlier))
    return Coupling(half, *steps)


def joined(earlier: Coupling, later: Coupling) -> Coupling:
    """Two couplings' steps, all as one."""
    steps = map(np.concatenate, zip(earlier[1:], later[1:], strict=True))
    return merged(Coupling(earlier.half + later.half, *steps))


def _neighbours(stacks: Sequence[Stack]) -> tuple[list[Stack], list[Stack]]:
    return [x[:-1:2] for x in stacks], [x[1::2] for x in stacks]


def _composed(first: Sequence[Stack], second: Sequence[Stack]) -> list[Stack]:
    """The incoming, outgoing and transfer of two steps as one, from those three of each."""
    return [
        first[0] + times(first[2].mT, second[0]),
        second[1] + times(second[2], first[1]),
        times(second[2], first[2]),
    ]
