"""A plain two-state normal HMM in each library. Each returns its log-likelihood at the optimum.

The others get starting values near the truth, and stop once a step gains less than 1e-3. Ours
finds its own start. The initial laws differ, which moves the log-likelihood by about one.
"""

import numpy as np
from simulations import draw_states

MEANS, GAMMA = np.array([-0.3, 2.5]), np.array([[0.85, 0.15], [0.15, 0.85]])


def series(rows=100_000):
    rng = np.random.default_rng(0)
    state = draw_states(np.broadcast_to([-2.9, -2.2], (1, rows, 2)), 2, rng)[0]
    return rng.normal(2.0 * state, 1 + 0.3 * state)


def numpyro_tpsmooth(y):
    import numpyro_tpsmooth as tps

    return tps.HMM(2, {"y": tps.Normal()}).fit({"y": y}).log_likelihood


def hmmlearn(y):
    from hmmlearn.hmm import GaussianHMM

    model = GaussianHMM(2, n_iter=500, tol=1e-3, init_params="", implementation="scaling")
    model.startprob_, model.transmat_ = np.full(2, 0.5), GAMMA
    model.means_, model.covars_ = MEANS[:, None], np.ones((2, 1))
    return model.fit(y[:, None]).score(y[:, None])


def statsmodels(y):
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    model = MarkovRegression(y, 2, switching_variance=True)
    return model.fit(np.r_[GAMMA[:, 0], MEANS, 1, 1], em_iter=0, cov_type="none").llf


_DYNAMAX = {}


def dynamax(y):
    import jax
    import jax.numpy as jnp
    from dynamax.hidden_markov_model import GaussianHMM

    jax.config.update("jax_enable_x64", True)
    model = GaussianHMM(2, 1)
    parameters, properties = model.initialize(
        initial_probs=jnp.full(2, 0.5),
        transition_matrix=jnp.asarray(GAMMA),
        emission_means=jnp.asarray(MEANS[:, None]),
        emission_covariances=jnp.ones((2, 1, 1)),
    )

    # Its own fit_em compiles anew at each call, and has no stopping rule.
    def step(parameters, y):
        statistics, value = jax.vmap(lambda one: model.e_step(parameters, one))(y[None])
        state = model.initialize_m_step_state(parameters, properties)
        return model.m_step(parameters, properties, statistics, state)[0], value[0]

    step, last = _DYNAMAX.setdefault("step", jax.jit(step)), -np.inf
    while True:
        parameters, value = step(parameters, y[:, None])
        if not value > last + 1e-3:
            return value
        last = value
