"""How often a default fit finds states that overlap, or that differ in unusual ways.

    python benchmarks/hard_starts.py            # 100 data sets with 2 to 4 states
    python benchmarks/hard_starts.py --hard     # 20 of each kind that misleads a split by level

A fit counts if it converges and its log-likelihood (or, with smooths, its `reml`) is no more than
0.05 below that of the fit from the true values.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from common import report

import numpyro_tpsmooth as tps


def chain(rng, states, rows, smooth=False, shares=None):
    """A path with unequal occupancies, its mean transition matrix, and the model's arguments."""
    shares = rng.dirichlet(np.full(states, 4.0)) if shares is None else np.asarray(shares)
    odds = rng.uniform(0.1, 0.35) * shares * rng.uniform(0.6, 1.6, (states, states))
    hour = np.arange(rows) % 24
    waves = np.sin(2 * np.pi * hour[:, None, None] / 24 + rng.uniform(0, 7, (states, states)))
    odds = np.where(np.eye(states), 1, odds * np.exp(smooth * waves))
    gamma = odds / odds.sum(axis=2, keepdims=True)
    path = [rng.choice(states, p=shares)]
    for cumulative, uniform in zip(gamma[1:].cumsum(axis=2), rng.random(rows - 1), strict=True):
        path.append(int((uniform > cumulative[path[-1], :-1]).sum()))
    options = {"transitions": 's(hour, bs="cc", k=6)', "knots": {"hour": (0, 24)}} if smooth else {}
    return np.array(path), {"hour": hour}, {"transitions": gamma.mean(axis=0)}, options


def spaced(rng, spreads):
    """Locations whose neighbours lie 1.5 to 2.5 of their spreads apart."""
    gaps = rng.uniform(1.5, 2.5, len(spreads) - 1) * (spreads[1:] + spreads[:-1]) / 2
    return np.r_[0, gaps.cumsum()]


# Each of these gives, for a path, the families, the columns and the true parameters.


def normal(rng, path, states):
    sd = rng.uniform(0.6, 1.5, states)
    mean = spaced(rng, sd)
    return (
        {"y": tps.Normal()},
        {"y": rng.normal(mean[path], sd[path])},
        {"y.mean": mean, "y.sd": sd},
    )


def gamma(rng, path, states):
    cv = rng.uniform(0.4, 0.9, states)
    mean = np.exp(spaced(rng, cv))
    y = rng.gamma(cv[path] ** -2, (mean * cv**2)[path])
    return {"y": tps.Gamma()}, {"y": y}, {"y.mean": mean, "y.sd": mean * cv}


def poisson(rng, path, states):
    mean = (rng.uniform(0.7, 2) + spaced(rng, np.full(states, 0.5))) ** 2
    return {"y": tps.Poisson()}, {"y": rng.poisson(mean[path])}, {"y.mean": mean}


def negative_binomial(rng, path, states):
    dispersion = rng.uniform(0.1, 0.4, states)
    mean = 2 * np.exp(spaced(rng, np.sqrt(dispersion + 0.1)))
    y = rng.poisson(rng.gamma(1 / dispersion[path], (mean * dispersion)[path]))
    return {"y": tps.NegativeBinomial()}, {"y": y}, {"y.mean": mean, "y.dispersion": dispersion}


def movement(rng, path, states):
    families, columns, truth = gamma(rng, path, states)
    kappa = np.sort(rng.uniform(0.2, 4, states))
    columns["angle"] = rng.vonmises(0, kappa[path])
    return (
        families | {"angle": tps.VonMises(mean=0)},
        columns,
        truth | {"angle.concentration": kappa},
    )


def two_streams(rng, path, states):
    families, columns, truth = normal(rng, path, states)
    mean = rng.uniform(1, 6, states)
    columns["count"] = rng.poisson(mean[path])
    return families | {"count": tps.Poisson()}, columns, truth | {"count.mean": mean}


def proportions(rng, path, states):
    mean = 1 / (1 + np.exp(1.5 - spaced(rng, np.full(states, 0.55))))
    y = rng.beta(15 * mean[path], 15 * (1 - mean[path]))
    return {"y": tps.Beta()}, {"y": y}, {"y.mean": mean, "y.precision": 15}


def variances(rng, path, states):
    sd = np.exp(np.r_[0, rng.uniform(0.6, 1, states - 1).cumsum()])
    return {"y": tps.Normal()}, {"y": rng.normal(0, sd[path])}, {"y.mean": 0, "y.sd": sd}


def slopes(rng, path, states):
    """With no way to give slopes in `start`, the truth is a fit that knows the states."""
    x = rng.normal(size=len(path))
    slope = spaced(rng, np.ones(states))
    y = 10 + (slope - rng.uniform(0, 1) * slope[-1])[path] * x + rng.normal(size=len(path))
    return {"y": tps.Normal("x")}, {"x": x, "y": y}, None


def curves(rng, path, states):
    x = rng.random(len(path))
    y = 2 * np.sin(2 * np.pi * (x + rng.random() + path / states)) + rng.normal(size=len(path))
    return {"y": tps.Normal('s(x, bs="cr", k=6)')}, {"x": x, "y": y}, None


def reversals(rng, path, states):
    """Any one of the states turns back, whatever its steps."""
    families, columns, truth = gamma(rng, path, states)
    order, kappa = rng.permutation(states), rng.uniform(0.3, 2, states)
    mean = np.pi * (np.arange(states) == rng.integers(states))
    columns = {"y": columns["y"], "angle": rng.vonmises(mean[path], kappa[path])}
    truth = {
        name: values[order] for name, values in (truth | {"angle.concentration": kappa}).items()
    }
    return families | {"angle": tps.VonMises(mean=list(mean[order]))}, columns, truth, order


def zeros(rng, path, states):
    mean, mass = (1 + spaced(rng, np.full(states, 0.6))) ** 2, rng.uniform(0.3, 0.8, states)
    y = rng.poisson(mean[path]) * (rng.random(len(path)) > mass[path])
    return {"y": tps.ZeroInflated(tps.Poisson())}, {"y": y}, {"y.mean": mean, "y.zero_mass": mass}


def sparse_counts(rng, path, states):
    mean = 0.05 * np.exp(np.r_[0, rng.uniform(1.5, 2.5, states - 1).cumsum()])
    return {"y": tps.Poisson()}, {"y": rng.poisson(mean[path])}, {"y.mean": mean}


USUAL = [normal, gamma, poisson, negative_binomial, movement, two_streams, proportions]
HARD = {
    "only the variance switches": [variances],
    "only a slope switches": [slopes],
    "only a smooth switches": [curves],
    "a fixed mean tells states apart": [reversals],
    "one state holds 3% of the rows": [normal, gamma, movement],
    "counts with many zeros": [zeros, sparse_counts],
}


def problem(seed, kind=None):
    """A model, a table, and a function that fits it from the truth."""
    rng = np.random.default_rng(seed)
    makers = USUAL if kind is None else HARD[kind]
    states = 2 + seed % 3 if kind is None else 2 + seed // 2 % 2
    shares = None
    if kind is not None and "3%" in kind:
        shares = rng.permutation([0.03, *0.97 * rng.dirichlet(np.full(states - 1, 4.0))])
    rows = int(rng.integers(300, 600)) * states
    path, table, start, options = chain(rng, states, rows, kind is None and seed % 2, shares)
    families, columns, truth, *order = makers[seed % len(makers)](rng, path, states)
    if order:
        start = {"transitions": start["transitions"][np.ix_(*order, *order)]}
    table, model = pd.DataFrame(table | columns), tps.HMM(states, families, **options)

    def from_truth():
        if truth is not None:
            return model.fit(table, start | truth, progress=False)
        knowing = tps.HMM(states, families, known_states="state", **options)
        return model.fit(table, knowing.fit(table.assign(state=path), starts=1), progress=False)

    return model, table, from_truth


def reached(seed, kind=None):
    model, table, from_truth = problem(seed, kind)
    found, best = model.fit(table, progress=False), from_truth()
    gains = [found.log_likelihood - best.log_likelihood]
    gains += [found.reml - best.reml] * bool(len(found.lambdas))
    return found.converged and max(gains) > -0.05


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hard", action="store_true", help="the kinds that mislead")
    parser.add_argument("--first-seed", type=int, default=0, help="for other data sets")
    arguments, began = parser.parse_args(), time.perf_counter()
    warnings.simplefilter("ignore", tps.ModelWarning)
    if arguments.hard:
        for kind in HARD:
            count = sum(reached(arguments.first_seed + k, kind) for k in range(20))
            report(f"of 20 in which {kind}", count, aim=19, higher=True)
    else:
        count = sum(reached(arguments.first_seed + k) for k in range(100))
        report("of 100 data sets, those in which the optimum was reached", count, 95, higher=True)
    report("time", time.perf_counter() - began, unit="s")
