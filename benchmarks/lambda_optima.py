"""How often the default lambdas lie at the highest maximum of `reml` that other starts find.

    python benchmarks/lambda_optima.py

The models have one state and several smooths of correlated covariates, on few rows.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import report

import numpyro_tpsmooth as tps

FORMULAS = [
    "s(a) + s(b) + s(c)",
    's(a, bs="cr", k=20) + s(b, bs="ps", k=15)',
    "te(a, b) + s(c, k=15)",
    "s(a) + s(b) + ti(a, b)",
    's(a, k=25) + s(g, bs="re")',
]


def problem(seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(80, 300))
    x = 0.6 * rng.random((rows, 3)) + 0.4 * rng.random((rows, 1))
    table = pd.DataFrame(x, columns=list("abc")).assign(g=(8 * x[:, 0]).astype(int))
    waves = np.sin(x[..., None] * rng.uniform([1, 15], [8, 40], (3, 2)) + 7 * rng.random((3, 2)))
    mean = (waves * rng.uniform(0, [1, 0.5], (3, 2))).sum(axis=(1, 2))
    counts, formula = seed % 2, FORMULAS[seed % len(FORMULAS)]
    table["y"] = rng.poisson(np.exp(0.5 + mean / 2)) if counts else rng.normal(mean)
    return tps.HMM(1, {"y": (tps.Poisson if counts else tps.Normal)(formula)}), table


def shortfall(seed):
    """Of the default fit's `reml`, against the best from four random sets of lambdas."""
    (model, table), rng = problem(seed), np.random.default_rng([seed, 1])
    fit = model.fit(table, method="reml", progress=False)
    best = fit.reml
    for lambdas in np.exp(rng.uniform(-7, 7, (4, len(fit.lambdas)))):
        start = model.fit(table, fit, lambdas, progress=False)
        best = max(best, model.fit(table, start, method="reml", progress=False).reml)
    return best - fit.reml


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, default=100)
    count = parser.parse_args().models
    warnings.simplefilter("ignore", tps.ModelWarning)
    gaps = np.array([shortfall(seed) for seed in range(count)])
    report(f"of {count} fits, those more than 0.1 below the best maximum", (gaps > 0.1).sum())
    report("the largest shortfall", gaps.max())
