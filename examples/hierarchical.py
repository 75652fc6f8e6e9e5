"""A hierarchical HMM: each day's coarse state chooses the chain that the day's rows follow, and
the coarse state's transitions are smooth in the season.

Run it to save hierarchical.png in the current folder.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro import handlers
from numpyro.distributions import constraints
from scipy.special import expit

import numpyro_tpsmooth as tps

DAY = 8  # rows


def model(design, y):
    """One chain on the pairs of a coarse and a fine state, so `decode` gives 2 * coarse + fine."""
    coarse = tps.transition_matrix(tps.predictor("coarse", design, size=2))
    fine = tps.transition_matrix(numpyro.param("fine", jnp.full((2, 2), -1.0)))
    mean = numpyro.param("mean", jnp.arange(4.0).reshape(2, 2))
    sd = numpyro.param("sd", 1.0, constraint=constraints.positive)

    # The axes are the coarse and the fine state, before the step and after it.
    begin = tps.stationary(fine)
    within_day = np.eye(2)[:, None, :, None] * fine[:, :, None, :]
    overnight = coarse[:, :, None, :, None] * begin
    new_day = (np.arange(len(y)) % DAY == 0).reshape(-1, 1, 1, 1, 1)
    gamma = jnp.where(new_day, overnight, within_day).reshape(-1, 4, 4)
    log_probs = dist.Normal(mean.ravel(), sd).log_prob(jnp.asarray(y)[:, None])
    tps.hmm_factor("y", (begin / 2).ravel(), gamma, log_probs)


def truth(table):
    """The logits of the coarse moves 0 -> 1 and 1 -> 0."""
    angle = 2 * np.pi * table["season"]
    return np.column_stack([-1 + 1.5 * np.sin(angle), -1 + 1.5 * np.cos(angle)])


def simulate(rows=8000, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"season": np.arange(rows) // DAY % 50 / 50})
    leaving, switching = expit(truth(table)), [0.1, 0.4]
    coarse, fine, states = 0, 0, []
    for row in range(rows):
        if row % DAY == 0:
            coarse, fine = coarse ^ (rng.random() < leaving[row, coarse]), rng.integers(2)
        else:
            fine ^= rng.random() < switching[coarse]
        states.append((coarse, fine))
    return table.assign(y=rng.normal(np.array(states) @ [1.5, 3.0], 0.8))


def fit(table):
    """The result, and a function that gives the estimated coarse logits on any table."""
    design = tps.design('s(season, bs="cc", k=6)', table, knots={"season": (0, 1)})
    result = tps.efs(model, design, table["y"], start={"mean": [[0, 2.5], [2, 4]]})
    fitted = handlers.substitute(tps.predictor, result.estimates)
    return result, lambda new: np.asarray(fitted("coarse", design.at(new), size=2))


def main():
    import matplotlib.pyplot as plt

    result, estimate = fit(simulate())
    print(result, result.lambdas, sep="\n")
    grid = pd.DataFrame({"season": np.linspace(0, 1, 100)})
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
    for ax, found, true in zip(axes, estimate(grid).T, truth(grid).T, strict=True):
        ax.plot(grid["season"], expit(found), "C0", label="estimate")
        ax.plot(grid["season"], expit(true), "C0--", label="truth")
    axes[0].set(title="0 → 1", xlabel="season", ylabel="probability, from one day to the next")
    axes[1].set(title="1 → 0", xlabel="season")
    axes[1].legend()
    figure.savefig("hierarchical.png", dpi=120)


if __name__ == "__main__":
    main()
