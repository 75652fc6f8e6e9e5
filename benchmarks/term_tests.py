"""How often the summary's tests reject a term that the transitions don't have.

    python benchmarks/term_tests.py               # 500 hidden chains for each kind of term
    python benchmarks/term_tests.py --series 50

Between 3% and 7% of the p-values should fall below 0.05.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from common import report
from scipy.special import expit

import numpyro_tpsmooth as tps

ROWS, TRACKS = 1000, 10
NULLS = {
    "smooth": ("s(x)", 's(x, bs="cr", k=8)'),
    "cyclic smooth": ("s(hour)", 's(hour, bs="cc", k=8)'),
    "interaction": ("ti(x,z)", 's(x, bs="cr", k=5) + s(z, bs="cr", k=5) + ti(x, z, k=4)'),
    "random effect": ("s(id)", 's(id, bs="re")'),
}
START = {"y.mean": [0, 3], "y.sd": 1, "transitions": [[0.8, 0.2], [0.2, 0.8]]}


def series(rng, main_effects):
    t = np.arange(ROWS)
    table = pd.DataFrame({"id": t * TRACKS // ROWS, "hour": t % 24})
    table["x"], table["z"] = rng.random((2, ROWS))
    effects = main_effects * (0.6 * np.sin(2 * np.pi * table["x"]) + table["z"] - 0.5)
    leave = np.where(t % (ROWS // TRACKS), expit(-1.4 + effects), 0.5)
    return table.assign(y=rng.normal(3 * ((rng.random(ROWS) < leave).cumsum() % 2)))


def p_values(kind, seed):
    """For each of the two transitions, and for both at once."""
    term, formula = NULLS[kind]
    table = series(np.random.default_rng([seed, list(NULLS).index(kind)]), kind == "interaction")
    model = tps.HMM(2, {"y": tps.Normal()}, formula, track="id", knots={"hour": (0, 24)})
    summary = model.fit(table, START, progress=False).summary(check=False)
    tests = pd.concat([summary.smooths, summary.factors])
    return tests.loc[tests["term"] == term, "p_value"].to_numpy()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--series", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=0, help="for other series")
    parser.add_argument("--kinds", nargs="+", choices=NULLS, default=list(NULLS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", tps.ModelWarning)
    for kind in options.kinds:
        began, seeds = time.process_time(), options.first_seed + np.arange(options.series)
        found = np.array([p_values(kind, seed) for seed in seeds])
        for name, own in {"one transition": found[:, :2], "both": found[:, 2]}.items():
            share = 100 * np.mean(own[~np.isnan(own)] < 0.05)
            report(f"{kind}, {name}: p-values below 0.05", share, 7, unit="%")
        report(f"{kind}: tests without a p-value", np.isnan(found).sum())
        report(f"{kind}: processor time", time.process_time() - began, unit="s")
