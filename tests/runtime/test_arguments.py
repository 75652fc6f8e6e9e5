import numpy as np
import pytest
from simulated import normal_series

import numpyro_tpsmooth as tps

TABLE = normal_series(2, (200,), seed=0)
MODEL = tps.HMM(2, {"y": tps.Normal()})
USES = {
    "fit": lambda fit, seed: MODEL.fit(TABLE, seed=seed).log_likelihood,
    "predict": lambda fit, seed: fit.predict("stationary", TABLE[:1], seed=seed)["upper"],
    "laplace_check": lambda fit, seed: repr(fit.laplace_check(100, seed)),
    "simulate": lambda fit, seed: fit.simulate(seed=seed, state="drawn")["y"],
}


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(TABLE)


@pytest.mark.study
@pytest.mark.parametrize("name", USES)
def test_every_seed_takes_what_numpy_takes(fit, name):
    def draws(seed):
        return np.ravel(USES[name](fit, seed)).tolist()

    assert draws(1) == draws(np.int8(1)) == draws(True)
    sequence = np.random.SeedSequence([1, 2])
    same = draws([1, 2])
    assert same == draws(sequence) == draws(np.random.default_rng(sequence))
    if name != "fit":  # whose starts all lead to one optimum
        assert same != draws([1, 3])
        assert draws(None) != draws(None)
    for seed in (-1, 1.5, "1"):
        with pytest.raises(tps.InputError, match="`seed` must be"):
            draws(seed)
