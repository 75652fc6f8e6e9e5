"""How often the 95% bands of averages, contrasts and slopes cover the truth, on hidden chains.

python benchmarks/contrast_coverage.py [data sets, 200]

Each figure is a mean over the rows of its table and over both changes of state.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import report
from scipy.special import expit
from simulations import draw_states

import numpyro_tpsmooth as tps

ANIMALS, LENGTH = 12, 360
MODEL = tps.HMM(
    states=2,
    observations={"y": tps.Normal()},
    transitions='s(hour, bs="cc", k=8) + s(x, bs="cr", k=6) + s(animal, bs="re")',
    knots={"hour": (0, 24)},
    track="animal",
)
GRID = pd.DataFrame({"hour": np.arange(1.0, 24, 2), "x": np.linspace(0.05, 0.95, 12), "animal": 0})
REFERENCE = GRID.assign(hour=(GRID["hour"] + 9) % 24, x=0.5)


def logits(table, effects):
    angle, x = 2 * np.pi * table["hour"].to_numpy() / 24, table["x"].to_numpy()
    up = -1.5 + np.sin(angle) + 0.6 * np.sin(2 * np.pi * x)
    down = -1.5 + 0.7 * np.cos(angle) + 3 * (x - 0.4) ** 2
    return np.column_stack([up, down]) + effects[table["animal"]]


def simulate(seed):
    """The table, and each animal's true effects. An average is over these same animals."""
    rng, rows = np.random.default_rng(seed), np.arange(ANIMALS * LENGTH)
    table = pd.DataFrame({"animal": rows // LENGTH, "hour": rows % 12 * 2.0})
    table["x"], effects = rng.integers(11, size=len(rows)) / 10, rng.normal(0, 0.5, (ANIMALS, 2))
    states = draw_states(logits(table, effects).reshape(ANIMALS, LENGTH, 2), 2, rng)
    return table.assign(y=rng.normal(2.5 * states.ravel(), 1)), effects


def questions(fit, data, effects):
    """Each one's name, its table and the truth."""

    def p(table):
        return expit(logits(table, effects))

    def by(column, values):
        return pd.DataFrame(values).groupby(data[column]).mean().to_numpy()

    def slope(table):
        return (p(table.assign(x=table["x"] + 1e-6)) - p(table)) / 1e-6

    what, high, low = "transitions", data.assign(x=0.8), data.assign(x=0.3)
    yield "average of all rows", fit.predict(what, average_by=[]), p(data).mean(axis=0)
    for column in ("hour", "animal"):
        yield f"average by {column}", fit.predict(what, average_by=column), by(column, p(data))
    shares = p(data)[:, 0] / p(data).sum(axis=1)
    table = fit.predict("stationary", average_by="hour").query("state == 1")
    yield "stationary average by hour", table, by("hour", shares)
    one, other = p(GRID), p(REFERENCE)
    odds = one * (1 - other) / (other * (1 - one))
    for scale, truth in {
        "difference": one - other,
        "ratio": one / other,
        "odds_ratio": odds,
    }.items():
        yield scale, fit.contrast(what, GRID, REFERENCE, scale), truth
    table = fit.contrast(what, GRID, REFERENCE, simultaneous=True)
    yield "difference, simultaneous (whole curve)", table, one - other
    one, other = p(high).mean(axis=0), p(low).mean(axis=0)
    for scale, truth in {"difference": one - other, "ratio": one / other}.items():
        yield f"{scale} of averages", fit.contrast(what, high, low, scale, average_by=[]), truth
    yield "slope", fit.slopes(what, GRID, "x"), slope(GRID)


def main(sets=200):
    shares = []
    for seed in range(sets):
        data, effects = simulate(seed)
        shares.append({})
        for name, table, truth in questions(MODEL.fit(data, progress=False), data, effects):
            own = table.query("from_state != to_state") if "to_state" in table else table
            inside = ((own["lower"] <= truth.ravel()) & (truth.ravel() <= own["upper"])).to_numpy()
            whole = inside.reshape(-1, 2).all(axis=0) if "simultaneous" in name else inside
            shares[-1][name] = 100 * whole.mean()
    for name, column in pd.DataFrame(shares).items():
        report(f"{name} (se {column.sem():.1f})", column.mean(), unit="%")


if __name__ == "__main__":
    warnings.simplefilter("ignore", tps.ModelWarning)
    main(*map(int, sys.argv[1:]))
