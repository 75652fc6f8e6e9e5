"""How often 95% bands cover a tensor-product transition surface, averaged over the surface.

python benchmarks/coverage.py [data sets, 200] [of which also by NUTS, 100]

With JAX_COMPILATION_CACHE_DIR set to a folder, the sampler compiles for the first data set alone.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import report
from simulations import draw_states

import numpyro_tpsmooth as tps

ROWS = 4000
MODEL = tps.HMM(
    states=2,
    observations={"y": tps.Normal()},
    transitions='s(hour, bs="cc", k=8) + s(x, bs="cr", k=6)'
    ' + ti(hour, x, bs=c("cc", "cr"), k=c(8, 6))',
    knots={"hour": (0, 24)},
)
GRID = pd.DataFrame({"hour": np.arange(0.0, 24, 2)}).merge(
    pd.DataFrame({"x": np.linspace(0.02, 0.98, 9)}), how="cross"
)


def logits(table):
    angle, x = 2 * np.pi * table["hour"].to_numpy() / 24, table["x"].to_numpy()
    up = -1.5 + np.sin(angle + 2 * x) + 0.5 * np.sin(2 * np.pi * x)
    down = -1.5 + (1.2 * x - 0.2) * np.cos(angle) + 2 * (x - 0.5) ** 2
    return np.column_stack([up, down])


def simulate(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"hour": np.arange(ROWS) % 24.0, "x": rng.random(ROWS)})
    return table.assign(y=rng.normal(2.5 * draw_states(logits(table)[None], 2, rng)[0], 1))


def covered(fit, **options):
    """For each point of the grid and each of the two transitions."""
    bands = fit.predict("transitions", GRID, **options).query("from_state != to_state")
    truth = 1 / (1 + np.exp(-logits(GRID).ravel()))
    return ((bands["lower"] <= truth) & (truth <= bands["upper"])).to_numpy().reshape(-1, 2)


def main(sets=200, sampled=100):
    shares, converged = [], 0
    for seed in range(sets):
        fit = MODEL.fit(simulate(seed), progress=False)
        converged += fit.converged
        row = {"default": covered(fit).mean()}
        for uncertain, name in [(False, "lambdas known"), (True, "lambdas uncertain")]:
            row[f"Laplace, {name}"] = covered(fit, lambda_uncertainty=uncertain).mean()
            whole = covered(fit, lambda_uncertainty=uncertain, simultaneous=True).all(axis=0)
            row[f"Laplace, {name}, simultaneous (whole surface)"] = whole.mean()
        if seed < sampled:
            options = {"warmup": 160, "log_likelihood": False, "progress": False}
            for lambdas in ("fixed", "sample"):
                draws = fit.sample(400, 1, seed, lambdas=lambdas, **options)
                share = covered(fit, posterior=draws).mean()
                row[f"NUTS, lambdas={lambdas!r}, first {sampled} sets"] = share
            row["default, the same sets"] = row["default"]
        shares.append(row)
    table = 100 * pd.DataFrame(shares)
    report("fits that converged", converged)
    for name, column in table.items():
        report(f"{name} (se {column.sem():.1f})", column.mean(), unit="%")
    print("The default lies between 93% and 97%:", 93 <= table["default"].mean() <= 97)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tps.ModelWarning)
    main(*map(int, sys.argv[1:]))
