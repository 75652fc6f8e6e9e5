"""A hidden semi-Markov model: the hazard of leaving a state is smooth in the time spent there
and in a covariate, so that dwell times have any shape and change with the covariate.

Run it to save semi_markov.png in the current folder.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro import handlers
from scipy.special import expit

import numpyro_tpsmooth as tps

LONGEST = 6  # Longer stays keep the hazard that they had at this length.


def model(design, y):
    logits = tps.predictor("hazard", design, size=2).reshape(-1, LONGEST, 2)
    gamma = tps.semi_markov_matrix(jax.nn.sigmoid(logits.swapaxes(1, 2)))
    mean = numpyro.sample("mean", dist.Normal(0, 10).expand([2]).to_event(1))
    sd = numpyro.sample("sd", dist.HalfNormal(5))
    log_probs = dist.Normal(mean, sd).log_prob(jnp.asarray(y)[:, None])
    tps.hmm_factor("y", tps.stationary(gamma[0]), gamma, jnp.repeat(log_probs, LONGEST, axis=1))


def by_dwell(x):
    """A row for each value of the covariate and each length of stay."""
    return pd.DataFrame({"x": x}).merge(pd.DataFrame({"dwell": range(1, LONGEST + 1)}), how="cross")


def truth(table):
    """The hazards of leaving states 0 and 1."""
    x, dwell = table["x"], table["dwell"]
    return expit(np.column_stack([-3 + (0.3 + 0.6 * x) * dwell, 1 - 1.5 * np.log(dwell) - x]))


def simulate(rows=4000, seed=0):
    rng = np.random.default_rng(seed)
    x = (1 + np.sin(np.arange(rows) / 40)) / 2
    states, dwell = [0], 1
    for hazards in truth(by_dwell(x)).reshape(rows, LONGEST, 2)[1:]:
        leaves = rng.random() < hazards[min(dwell, LONGEST) - 1, states[-1]]
        states.append(1 - states[-1] if leaves else states[-1])
        dwell = 1 if leaves else dwell + 1
    return pd.DataFrame({"x": x, "y": rng.normal(4.0 * np.array(states), 1.0)})


def fit(table):
    """The result, and a function that gives the estimated hazards on any table."""
    design = tps.design("te(dwell, x, k=c(4, 3))", by_dwell(table["x"]))
    result = tps.efs(model, design, table["y"], start={"mean": [0.5, 3.5]})
    fitted = handlers.substitute(tps.predictor, result.estimates)
    return result, lambda new: expit(np.asarray(fitted("hazard", design.at(new), size=2)))


def main():
    import matplotlib.pyplot as plt

    result, estimate = fit(simulate())
    print(result, result.lambdas, sep="\n")
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
    for x, colour in [(0.1, "C0"), (0.9, "C1")]:
        grid = by_dwell([x])
        for ax, found, true in zip(axes, estimate(grid).T, truth(grid).T, strict=True):
            ax.plot(grid["dwell"], found, f"{colour}o-", label=f"estimate, x = {x}")
            ax.plot(grid["dwell"], true, f"{colour}--", label="truth")
    axes[0].set(title="state 0", xlabel="rows spent in the state", ylabel="probability of leaving")
    axes[1].set(title="state 1", xlabel="rows spent in the state")
    axes[1].legend()
    figure.savefig("semi_markov.png", dpi=120)


if __name__ == "__main__":
    main()
