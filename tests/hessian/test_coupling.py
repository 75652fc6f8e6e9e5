"""Merging steps gives the sum over every pair of steps."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from numpyro_tpsmooth.hessian.coupling import Coupling, RowCoupling, arranged, doubled, merged


def random_coupling(rng, steps, contrasts, own, shared):
    within = rng.normal(size=(steps, own, own))
    shapes = (
        [(contrasts, shared)] * 2 + [(contrasts, contrasts), (own, shared)] + [(contrasts, own)] * 2
    )
    incoming, outgoing, transfer, *others = (rng.normal(size=(steps, *x)) for x in shapes)
    half = rng.normal(size=(shared, shared))
    return RowCoupling(
        Coupling(half, incoming, outgoing, transfer / 3), within + within.mT, *others
    )


def every_pair(coupling):
    """The Hessian in every step's own coordinates, and then the shared ones."""
    (steps, own, shared), constant = coupling.across.shape, coupling.shared
    identity = np.eye(steps * own + shared)
    mine = identity[: steps * own].reshape(steps, own, len(identity))
    common = identity[steps * own :]
    incoming = coupling.incoming @ mine + constant.incoming @ common
    outgoing = coupling.outgoing @ mine + constant.outgoing @ common
    half = common.T @ constant.half @ common
    for s in range(steps):
        half += mine[s].T @ (coupling.within[s] @ mine[s] / 2 + coupling.across[s] @ common)
        contrasts = outgoing[s]
        for t in range(s + 1, steps):
            half += incoming[t].T @ contrasts
            contrasts = constant.transfer[t] @ contrasts
    return half + half.T


SIZES = st.integers(1, 11), st.integers(0, 4), st.sampled_from([0, 1, 3, 20])


@given(*SIZES, st.sampled_from([0, 1, 2, 9]))
def test_doubling_and_idle_steps_change_nothing(steps, contrasts, shared, own):
    coupling = random_coupling(np.random.default_rng(steps), steps, contrasts, own, shared)
    order = np.insert(np.arange(steps), [steps // 2] * (-steps % 4), -1)
    hessian = every_pair(doubled(doubled(arranged([coupling], order))))
    real = np.r_[np.repeat(order >= 0, own), np.ones(shared, bool)]
    np.testing.assert_allclose(hessian[real][:, real], every_pair(coupling), atol=1e-10)
    assert not hessian[~real].any()


@given(*SIZES)
def test_merging_sums_over_every_pair(steps, contrasts, shared):
    coupling = random_coupling(np.random.default_rng(steps), steps, contrasts, 0, shared)
    half = merged(coupling.shared).half
    np.testing.assert_allclose(half + half.T, every_pair(coupling), atol=1e-10)
