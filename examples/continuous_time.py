"""Irregular times: two states whose rates of switching are smooth in the hour and the warmth.

Run it to save continuous_time.png in the current folder.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro import handlers
from scipy.linalg import expm

import numpyro_tpsmooth as tps


def model(design, gaps, y):
    gamma = tps.transition_matrix(tps.predictor("log_rate", design, size=2), gaps=gaps)
    mean = numpyro.sample("mean", dist.Normal(0, 10).expand([2]).to_event(1))
    sd = numpyro.sample("sd", dist.HalfNormal(5))
    log_probs = dist.Normal(mean, sd).log_prob(jnp.asarray(y)[:, None])
    tps.hmm_factor("y", tps.stationary(gamma[0]), gamma, log_probs)


def truth(table):
    """The log rates for each hour, of 0 -> 1 and of 1 -> 0."""
    angle, warmth = 2 * np.pi * table["hour"] / 24, table["warmth"]
    return np.column_stack([-1 + 1.5 * warmth * np.sin(angle), -1 + np.cos(angle) - warmth / 2])


def simulate(rows=6000, seed=0):
    rng = np.random.default_rng(seed)
    gaps = rng.exponential(0.7, rows)
    time = gaps.cumsum()
    table = pd.DataFrame({"gap": gaps, "hour": time % 24, "warmth": (1 + np.sin(time / 50)) / 2})
    generators = np.exp(truth(table))[:, :, None] * np.array([[-1, 1], [1, -1]])
    states = [0]
    for gamma in expm(generators * gaps[:, None, None])[1:]:
        states.append(int(rng.random() < gamma[states[-1], 1]))
    return table.assign(y=rng.normal(3.0 * np.array(states), 1.0))


def fit(table):
    """The result, and a function that gives the estimated log rates on any table."""
    formula = 'te(hour, warmth, bs=c("cc", "cr"), k=c(7, 4))'
    design = tps.design(formula, table, knots={"hour": (0, 24)})
    result = tps.efs(model, design, table["gap"], table["y"], start={"mean": [0.5, 2.5]})
    fitted = handlers.substitute(tps.predictor, result.estimates)
    return result, lambda new: np.asarray(fitted("log_rate", design.at(new), size=2))


def main():
    import matplotlib.pyplot as plt

    result, estimate = fit(simulate())
    print(result, result.lambdas, sep="\n")
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
    for warmth, colour in [(0.1, "C0"), (0.9, "C1")]:
        grid = pd.DataFrame({"hour": np.linspace(0, 24, 100), "warmth": warmth})
        for ax, found, true in zip(axes, estimate(grid).T, truth(grid).T, strict=True):
            ax.plot(grid["hour"], np.exp(found), colour, label=f"estimate, warmth {warmth}")
            ax.plot(grid["hour"], np.exp(true), f"{colour}--", label="truth")
    axes[0].set(title="0 → 1", xlabel="hour", ylabel="rate per hour")
    axes[1].set(title="1 → 0", xlabel="hour")
    axes[1].legend()
    figure.savefig("continuous_time.png", dpi=120)


if __name__ == "__main__":
    main()
