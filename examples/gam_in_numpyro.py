"""No hidden states: a tensor-product GAM inside a model of counts with imperfect detection.

Run it to save gam_in_numpyro.png in the current folder.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro import handlers

import numpyro_tpsmooth as tps

HALF_EFFORT = 2.0  # The hours of search that find half of the animals.


def model(design, effort, count):
    half_effort = numpyro.sample("half_effort", dist.LogNormal(0, 1))
    abundance = jnp.exp(tps.predictor("log_abundance", design))
    with numpyro.plate("sites", design.rows):
        detected = effort / (effort + half_effort)
        numpyro.sample("count", dist.Poisson(abundance * detected), obs=count)


def truth(table):
    """The log of the abundance."""
    east, north = table["east"], table["north"]
    return np.asarray(1 + 2 * np.exp(-8 * (east - 0.6) ** 2 - 8 * (north - east) ** 2))


def simulate(rows=2000, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"east": rng.random(rows), "north": rng.random(rows)})
    effort = rng.exponential(4, rows)
    count = rng.poisson(np.exp(truth(table)) * effort / (effort + HALF_EFFORT))
    return table.assign(effort=effort, count=count)


def fit(table):
    """The result, and a function that gives the estimated log abundance on any table."""
    design = tps.design("te(east, north, k=7)", table)
    result = tps.efs(model, design, table["effort"], table["count"])
    fitted = handlers.substitute(tps.predictor, result.estimates)
    return result, lambda new: np.asarray(fitted("log_abundance", design.at(new)))


def main():
    import matplotlib.pyplot as plt

    result, estimate = fit(simulate())
    print(result, result.lambdas, sep="\n")
    print(f"half_effort: {result.estimates['half_effort']:.2f} (truth {HALF_EFFORT})")
    east, north = np.meshgrid(*[np.linspace(0.01, 0.99, 60)] * 2)
    grid = pd.DataFrame({"east": east.ravel(), "north": north.ravel()})
    figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
    for ax, (title, surface) in zip(axes, [("estimate", estimate), ("truth", truth)], strict=True):
        abundance = np.exp(surface(grid)).reshape(east.shape)
        filled = ax.contourf(east, north, abundance, levels=np.arange(0, 23, 2))
        ax.set(title=title, xlabel="east")
    axes[0].set(ylabel="north")
    figure.colorbar(filled, label="abundance")
    figure.savefig("gam_in_numpyro.png", dpi=120)


if __name__ == "__main__":
    main()
