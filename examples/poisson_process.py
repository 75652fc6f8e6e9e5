"""A Markov-modulated Poisson process: events come at a rate that a hidden state sets, and the
rate of the busy state is smooth in the hour.

Run it to save poisson_process.png in the current folder.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import handlers
from numpyro.distributions import constraints

import numpyro_tpsmooth as tps


def model(design, gaps):
    """A row for each event, given the first. Rates are taken as constant since the last event."""
    busy = jnp.exp(tps.predictor("log_rate", design))
    quiet = numpyro.param("quiet", 1.0, constraint=constraints.positive)
    switching = numpyro.param("switching", jnp.full(2, 0.3), constraint=constraints.positive)
    rates = jnp.stack([jnp.broadcast_to(quiet, busy.shape), busy], axis=-1)
    # The chance of going from i to j with no event on the way, times the rate of one in j.
    gamma = no_event(switching, rates, gaps) * rates[:, None, :]
    initial = switching[::-1] / switching.sum()
    tps.hmm_factor("events", initial, gamma, jnp.zeros(rates.shape), stochastic=False)


def no_event(switching, rates, gaps):
    """exp((Q - diag(rates)) * gap), which for two states has a closed form."""
    matrix = switching[:, None] * np.array([[-1, 1], [1, -1]]) - rates[:, None, :] * np.eye(2)
    middle = (matrix[:, :1, :1] + matrix[:, 1:, 1:]) / 2
    centred, gaps = matrix - middle * np.eye(2), np.asarray(gaps)[:, None, None]
    root = jnp.sqrt(centred[:, :1, :1] ** 2 + switching.prod())
    slow, fast = jnp.exp((middle + root) * gaps), jnp.exp((middle - root) * gaps)
    return ((slow + fast) * np.eye(2) + (slow - fast) * centred / root) / 2


def truth(table):
    """The log rate of events in the busy state, for each hour."""
    return 3 + 0.6 * np.sin(2 * np.pi * table["hour"].to_numpy() / 24)


def simulate(rows=4000, seed=0):
    """By thinning: events are proposed at a rate above any true one."""
    rng, most = np.random.default_rng(seed), 40
    times = rng.exponential(1 / most, 12 * rows).cumsum()
    switches = rng.exponential(np.tile([1 / 0.2, 1 / 0.4], rows)).cumsum()
    busy = np.searchsorted(switches, times) % 2 == 1
    rates = np.where(busy, np.exp(truth(pd.DataFrame({"hour": times}))), 2.0)
    times = times[rng.random(len(times)) < rates / most][:rows]
    return pd.DataFrame({"gap": np.diff(times, prepend=0), "hour": times % 24})


def fit(table):
    """The result, and a function that gives the estimated log rate on any table."""
    design = tps.design('s(hour, bs="cc", k=7)', table, knots={"hour": (0, 24)})
    result = tps.efs(model, design, table["gap"], start={"log_rate.coef": 2.5})
    fitted = handlers.substitute(tps.predictor, result.estimates)
    return result, lambda new: np.asarray(fitted("log_rate", design.at(new)))


def main():
    import matplotlib.pyplot as plt

    result, estimate = fit(simulate())
    print(result, result.lambdas, sep="\n")
    grid = pd.DataFrame({"hour": np.linspace(0, 24, 100)})
    figure, ax = plt.subplots(figsize=(5, 3.5), layout="constrained")
    ax.plot(grid["hour"], np.exp(estimate(grid)), "C0", label="estimate")
    ax.plot(grid["hour"], np.exp(truth(grid)), "C0--", label="truth")
    ax.set(xlabel="hour", ylabel="events per hour in the busy state")
    ax.legend()
    figure.savefig("poisson_process.png", dpi=120)


if __name__ == "__main__":
    main()
