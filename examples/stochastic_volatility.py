"""Stochastic volatility, with a daily pattern that changes over the year.

The log of the returns' standard deviation is a smooth seasonal term plus a hidden autoregression.
On a fine grid of the hidden values, that is a hidden Markov model.

Run it to save stochastic_volatility.png in the current folder.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro import handlers

import numpyro_tpsmooth as tps

PERSISTENCE, SPREAD = 0.85, 0.4
# In standard deviations of the hidden process. The spacing should be below the standard deviation
# of one step, sqrt(1 - persistence**2).
GRID = np.linspace(-4, 4, 25)


def model(design, returns):
    persistence = numpyro.sample("persistence", dist.Beta(5, 1.5))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    step = dist.Normal(persistence * GRID[:, None], jnp.sqrt(1 - persistence**2))
    gamma = jax.nn.softmax(step.log_prob(GRID))
    log_sd = tps.predictor("season", design)[:, None] + spread * GRID
    log_probs = dist.Normal(0, jnp.exp(log_sd)).log_prob(returns[:, None])
    tps.hmm_factor("returns", tps.stationary(gamma), gamma, log_probs)


def truth(table):
    """The seasonal term."""
    daily, yearly = 2 * np.pi * table["hour"] / 24, 2 * np.pi * table["day"] / 365
    return np.asarray(0.3 * np.sin(yearly) - (0.5 + 0.3 * np.cos(yearly)) * np.cos(daily))


def simulate(rows=365 * 12, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"hour": np.arange(rows) % 12 * 2.0, "day": np.arange(rows) // 12 % 365})
    hidden = [rng.normal()]
    for shock in rng.normal(0, np.sqrt(1 - PERSISTENCE**2), rows - 1):
        hidden.append(PERSISTENCE * hidden[-1] + shock)
    return table.assign(returns=rng.normal(0, np.exp(truth(table) + SPREAD * np.array(hidden))))


def fit(table):
    """The result, and a function that gives the estimated seasonal term on any table."""
    knots = {"hour": (0, 24), "day": (0, 365)}
    design = tps.design('te(hour, day, bs="cc", k=6)', table, knots=knots)
    result = tps.efs(model, design, table["returns"])
    fitted = handlers.substitute(tps.predictor, result.estimates)
    return result, lambda new: np.asarray(fitted("season", design.at(new)))


def main():
    import matplotlib.pyplot as plt

    result, estimate = fit(simulate())
    print(result, result.lambdas, sep="\n")
    for name, true in [("persistence", PERSISTENCE), ("spread", SPREAD)]:
        print(f"{name}: {result.estimates[name]:.3f} (truth {true})")
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    for day, colour in [(0, "C0"), (120, "C1"), (240, "C2")]:
        grid = pd.DataFrame({"hour": np.linspace(0, 24, 100), "day": day})
        ax.plot(grid["hour"], np.exp(estimate(grid)), colour, label=f"estimate, day {day}")
        ax.plot(grid["hour"], np.exp(truth(grid)), f"{colour}--", label="truth")
    ax.set(xlabel="hour", ylabel="median volatility")
    ax.legend()
    figure.savefig("stochastic_volatility.png", dpi=120)


if __name__ == "__main__":
    main()
