import numpy as np
import pytest
from family_cases import CASES
from simulated import draw_states

import numpyro_tpsmooth as tps


@pytest.mark.parametrize("name", sorted(CASES))
def test_a_familys_parameters_are_recovered_from_default_starts(name):
    case, rng, gamma = CASES[name], np.random.default_rng(0), [[0.95, 0.05], [0.08, 0.92]]
    states = draw_states(np.tile(gamma, (3000, 1, 1)), rng)
    fit = tps.HMM(2, {case.key: case.family}).fit(case.simulate(states, rng), progress=False)
    assert fit.converged
    label = [0, 1] if (fit.decode() == states).mean() > 0.5 else [1, 0]

    found = fit.predict("observations", level=0.9995).set_index(["parameter", "state"])
    for parameter, values in case.truth.items():
        for state, truth in zip(label, values, strict=True):
            estimate, lower, upper = found.loc[(parameter, state), ["estimate", "lower", "upper"]]
            if parameter in fit._layout.variables[0].law.circular:
                truth = estimate + np.angle(np.exp(1j * (truth - estimate)))
            assert lower <= truth <= upper
            assert estimate == pytest.approx(truth, rel=0.35, abs=0.15)
    moves = fit.predict("transitions", level=None)["estimate"].to_numpy().reshape(2, 2)
    np.testing.assert_allclose(moves[np.ix_(label, label)], gamma, atol=0.025)
