"""Simulation-based calibration of `sample` (Talts and others 2018), at fixed and sampled lambdas.

python benchmarks/calibration.py [runs of 24 replicates, 10]

Parameters are drawn from a proper prior, and data given them. If the sampler is right, the rank of
each true value among its posterior draws is uniform. The replicates of one run are the tracks of
one model, with no parameter in common, so that one fit and one compilation serve them all.
"""

import sys
import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from common import report
from scipy import stats
from simulations import draw_states

import numpyro_tpsmooth as tps

TRACKS, ROWS, DRAWS, THINNING = 24, 120, 400, 4
LEAVE = '0 + track + s(hour, bs="cc", k=5, by=track)'
NORMALS = {"transitions": (-1.0, 0.5), "y.mean": (2.5, 0.4)}
LOG_LAMBDA = (1.0, 1.0)
MODEL = tps.HMM(
    states=2,
    observations={"y": tps.Normal(mean=[0.0, "0 + track"], sd=1.0)},
    transitions={(0, 1): LEAVE, (1, 0): 0.25},
    knots={"hour": (0, 24)},
    track="track",
    initial=[0.5, 0.5],
    priors={name: dist.Normal(*moments) for name, moments in NORMALS.items()},
)


def simulate(rng, sampled):
    """A table, and each track's intercept, mean, smooth coefficients and log lambda."""
    track = np.repeat(np.arange(TRACKS), ROWS)
    labels = pd.Categorical([f"t{k:02}" for k in track])
    table = pd.DataFrame({"track": labels, "hour": np.arange(len(track)) % 12 * 2.0})
    smooths = [x for x in tps.design(LEAVE, table, knots=MODEL.knots).terms if x.smooth]
    intercept, mean = (rng.normal(*moments, TRACKS) for moments in NORMALS.values())
    rho = rng.normal(LOG_LAMBDA[0], LOG_LAMBDA[1] * sampled, TRACKS)
    precisions = np.exp(rho)[:, None] * [term.penalties[0] for term in smooths]
    waves = rng.normal(0, precisions**-0.5)
    up = intercept[track] + sum(x.matrix.dense() @ b for x, b in zip(smooths, waves, strict=True))
    logits = np.column_stack([up, np.full(len(up), np.log(1 / 3))]).reshape(TRACKS, ROWS, 2)
    states = draw_states(logits, 2, rng).ravel()
    truth = np.column_stack([intercept, mean, waves, *[rho] * sampled])
    return table.assign(y=rng.normal(mean[track] * states)), truth


def ranks(seed, sampled):
    """(replicates, parameters), spread evenly over (0, 1) if all is well."""
    rng = np.random.default_rng(seed)
    table, truth = simulate(rng, sampled)
    options = {"draws": DRAWS, "chains": 1, "seed": seed, "warmup": 100, "progress": False}
    if sampled:
        options |= {"lambdas": "sample", "lambda_prior": dist.LogNormal(*LOG_LAMBDA)}
    with warnings.catch_warnings(action="ignore", category=tps.ModelWarning):
        fixed = None if sampled else np.full(TRACKS, np.exp(LOG_LAMBDA[0]))
        fit = MODEL.fit(table, lambdas=fixed, progress=False)
        posterior = fit.sample(log_likelihood=False, **options).posterior
    sites = {name: posterior[name].values[0, ::THINNING, 0] for name in fit.estimates}
    waves = np.stack([x for name, x in sites.items() if "s(hour)" in name], axis=1)
    plain = [sites[f"{name}.coef"] for name in NORMALS]
    rho = [np.log(posterior["lambdas"].values[0, ::THINNING])] if sampled else []
    draws = np.dstack([*plain, waves, *rho])
    return ((draws < truth).sum(axis=0) + rng.random(truth.shape)) / (len(draws) + 1)


def p_values(ranks):
    """Of each parameter's uniformity, and of the posterior's width over all of them together."""
    # A replicate's ranks depend on each other, but replicates don't.
    distances = np.abs(ranks - 0.5).mean(axis=1)
    uniform = stats.kstest(ranks, "uniform").pvalue
    return uniform, stats.ttest_1samp(distances, 0.25).pvalue


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 10
    for sampled, name in [(False, "fixed"), (True, "sampled")]:
        found = np.vstack([ranks(seed, sampled) for seed in range(runs)])
        uniform, width = p_values(found)
        report(f"{name} lambdas: replicates", len(found))
        report(f"{name} lambdas: least p-value of {len(uniform)} for uniform ranks", uniform.min())
        report(f"{name} lambdas: p-value for the width", width)
        report(f"{name} lambdas: truths in 90% intervals", 100 * np.mean(abs(found - 0.5) < 0.45))
