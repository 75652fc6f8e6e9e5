"""Semi-Markov models of 1,000 muskox rows, written at the NumPyro level: 3 states of 14 stays."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import constraints

import numpyro_tpsmooth as tps

ROWS, STATES, LONGEST = 1000, 3, 14
FORMULAS = {
    "constant": "s(dwell, k=5)",
    "by_hour": 's(dwell, k=5) + s(tday, bs="cc", k=5)',
}
"""Of the hazards. The second gives each row a matrix of its own."""


def model(design, step):
    logits = tps.predictor("hazard", design, size=STATES).reshape(-1, LONGEST, STATES)
    onward = numpyro.param("onward", jnp.full(STATES, 0.5), constraint=constraints.unit_interval)
    following = np.roll(np.eye(STATES), 1, axis=1)
    jumps = onward[:, None] * following + (1 - onward[:, None]) * following.T
    gamma = tps.semi_markov_matrix(jax.nn.sigmoid(logits.swapaxes(1, 2)), jumps)
    mean, sd = (
        numpyro.param(name, jnp.ones(STATES), constraint=constraints.positive)
        for name in ("mean", "sd")
    )
    missing = np.isnan(step)[:, None]
    log_probs = dist.Gamma((mean / sd) ** 2, mean / sd**2).log_prob(
        np.where(missing, 1.0, step[:, None])
    )
    log_probs = jnp.repeat(jnp.where(missing, 0.0, log_probs), LONGEST, axis=1)
    tps.hmm_factor("step", tps.stationary(gamma[0]), gamma, log_probs)


def fit(data, hazards, **options):
    data, table = data[:ROWS], pd.DataFrame({"dwell": np.arange(LONGEST) + 1})
    if hazards == "by_hour":
        table = data[["tday"]].merge(table, how="cross")
    knots = {"tday": (0, 24)} if hazards == "by_hour" else None
    design = tps.design(FORMULAS[hazards], table, knots=knots)
    start = {"mean": [4, 50, 300], "sd": [4, 50, 300], "hazard.coef": [-1, -1, -1]}
    return tps.efs(model, design, data["step"], start=start, **options)
