from decimal import Decimal, localcontext

import jax
import numpy as np
import pytest

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.families.counts import BinomialLaw, NegativeBinomialLaw, PoissonLaw

RANDOM = np.random.default_rng(0)
STATE = np.cumsum(RANDOM.random(600) < 0.1) % 2
COUNTS = RANDOM.poisson(1e8 + 8e4 * STATE)


@pytest.mark.study
@pytest.mark.parametrize(
    ("family", "counts"),
    [
        (tps.Poisson(), COUNTS),
        (tps.ZeroTruncated(tps.Poisson()), COUNTS),
        (tps.NegativeBinomial(), RANDOM.negative_binomial(1e7, 1e7 / (1.1e8 + 3e5 * STATE))),
        (tps.Binomial(trials=3 * 10**8), RANDOM.binomial(3 * 10**8, 0.3 + 2e-4 * STATE)),
    ],
    ids=["poisson", "truncated", "negative binomial", "binomial"],
)
def test_counts_near_a_hundred_million_converge(family, counts):
    fit = tps.HMM(2, {"y": family}).fit({"y": counts})
    assert fit.converged
    assert (fit.decode() == STATE).all()


@pytest.mark.parametrize(
    ("law", "eta", "kernel"),
    [
        (PoissonLaw(("y",)), [np.log(1e8)], lambda x: 10**8 * x - x.exp()),
        (
            NegativeBinomialLaw(("y",)),
            [np.log(1e8), -16.0],
            lambda x: 10**8 * x - (10**8 + Decimal(16).exp()) * (1 + (x - 16).exp()).ln(),
        ),
        (
            BinomialLaw(("y",), 1),
            [-np.log(2)],
            lambda x: 10**8 * x - 3 * 10**8 * (1 + x.exp()).ln(),
        ),
    ],
)
def test_differences_of_log_probabilities_keep_their_digits(law, eta, kernel):
    points = eta[0] + np.linspace(-3e-4, 3e-4, 7)
    with jax.enable_x64(True), localcontext(prec=50):
        found = np.asarray(law.log_prob([points, *eta[1:]], np.array([[1e8, 3e8]])))
        exact = [float(kernel(Decimal(x)) - kernel(Decimal(points[0]))) for x in points]
    np.testing.assert_allclose(found - found[0], exact, rtol=0, atol=1e-9)
