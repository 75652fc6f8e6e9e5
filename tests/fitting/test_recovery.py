import numpy as np
import pytest
from family_cases import CASES, log_density
from scipy import stats
from simulated import draw_states

import numpyro_tpsmooth as tps

GAMMA = np.array([[0.95, 0.05], [0.08, 0.92]])
ERRORS = 3.5
"""How many standard errors an estimate may be from the truth."""


def errors_if_states_were_seen(case, state, rows):
    """Standard errors from SciPy's density alone: the inverse variance of its score."""
    truth = np.array(list(case.natural(state).values()))
    if case.levels:  # probabilities that sum to one have no regular information matrix
        return np.sqrt(truth * (1 - truth) / rows)
    draws = case.reference(state).rvs(size=5000, random_state=np.random.default_rng(1))
    if isinstance(case.family, tps.SplineDensity):  # any shape, so the sample's own moments
        kurtosis = stats.gumbel_r.stats(moments="k") + 3
        return truth[1] * np.sqrt(np.array([1, (kurtosis - 1) / 4]) / rows)
    draws = draws.T if "concentration[a]" in case.truth else draws  # as SciPy's Dirichlet wants

    def log_probs(values):
        return log_density(case.scipy(*values), draws)

    steps = 1e-5 * np.eye(len(truth))
    scores = np.array([log_probs(truth + step) - log_probs(truth - step) for step in steps]) / 2e-5
    return np.sqrt(np.diag(np.linalg.inv(scores @ scores.T / 5000)) / rows)


@pytest.mark.study
@pytest.mark.parametrize("name", sorted(CASES))
def test_a_familys_parameters_are_recovered_from_default_starts(name):
    case, rng = CASES[name], np.random.default_rng(0)
    states = draw_states(np.tile(GAMMA, (3000, 1, 1)), rng)
    fit = tps.HMM(2, {case.key: case.family}).fit(case.simulate(states, rng), progress=False)
    assert fit.converged
    label = [0, 1] if (fit.decode() == states).mean() > 0.5 else [1, 0]

    def check(band, truth, error):
        assert abs(band["estimate"] - truth) < ERRORS * error
        assert band["lower"] <= truth <= band["upper"]
        # Hiding the states loses information, but little of it when they are this distinct.
        assert 0.85 < (band["upper"] - band["lower"]) / (2 * ERRORS * error) < 1.7

    level = 2 * stats.norm.cdf(ERRORS) - 1
    found = fit.predict("observations", level=level).set_index(["parameter", "state"])
    moves = fit.predict("transitions", level=level).set_index(["from_state", "to_state"])
    for state, rows in enumerate(np.bincount(states)):
        errors = errors_if_states_were_seen(case, state, rows)
        for (parameter, truth), error in zip(case.natural(state).items(), errors, strict=True):
            check(found.loc[parameter, label[state]], truth, error)
        leave = GAMMA[state, 1 - state]
        check(moves.loc[label[state], label[1 - state]], leave, np.sqrt(leave * (1 - leave) / rows))
