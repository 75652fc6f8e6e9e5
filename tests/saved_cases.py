"""The fits behind the files in storage/format_1. Run this once for each new format, never again.

The files stand for those that users have, so a test that fails on one is never mended by writing
it anew.
"""

import json
import sys
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from family_cases import CASES, Gumbel
from simulated import normal_series

import numpyro_tpsmooth as tps

OWN = {"families": {"Gumbel": Gumbel}, "functions": {"soft": np.arcsinh}}
STATES = ["rest", "move"]


def every_basis():
    table = normal_series(lengths=(60,) * 4)
    covariates = np.random.default_rng(1).random((12, len(table))).round(2)
    table = table.assign(**dict(zip("abcdefghijkl", covariates, strict=True)))
    table["day"] = pd.date_range("2024-03-01", periods=len(table), freq="6h", tz="Europe/Oslo")
    table["group"] = pd.Categorical(table["group"], list("cab"))
    formula = (
        's(a, bs="tp", k=4) + s(b, bs="ts", k=4) + s(c, bs="cr", k=4) + s(d, bs="cs", k=4)'
        '+ s(hour, bs="cc", k=4, by=group) + s(e, bs="ps", k=5) + s(f, bs="cp", k=5)'
        '+ te(g, h, k=3) + ti(a, c, k=3) + s(i, j, k=5) + s(track, bs="re")'
        '+ s(k, group, bs="fs", k=3) + poly(l, 2) + scale(day) + soft(z):x + offset(x)'
    )
    observations = {"y": tps.Normal(mean=formula)}
    options = {"knots": {"hour": (0, 24), "f": np.array([0, 1.0])}, "functions": OWN["functions"]}
    return tps.HMM(1, observations, track="track", **options).fit(table)


def every_family():
    states = normal_series(lengths=(150,))["state"].to_numpy()
    rng, columns, observations = np.random.default_rng(2), {}, {}
    for name, case in CASES.items():
        own = {column: f"{name}_{column}" for column in case.columns}
        columns |= {own.get(k, k): v for k, v in case.simulate(states, rng).items()}
        observations[tuple(own.values()) if len(own) > 1 else own[case.key]] = case.family
    columns["known"] = np.array(STATES)[states]
    model = tps.HMM(STATES, observations, initial=[0.4, 0.6], known_states="known")
    return model.fit(columns, starts=1)


def periodic():
    table = normal_series(lengths=(150, 150), missing=0.05).sort_values("hour", kind="stable")
    model = tps.HMM(
        STATES,
        {"y": tps.Normal(sd=[1.0, None])},
        's(hour, bs="cc", k=5) + z',
        knots={"hour": (0, 24)},
        initial=tps.Periodic(12),
        track=["group", "track"],
        tie="transitions",
        priors={"transitions:z": dist.Normal(0, 2), "y.mean": dist.StudentT(4, 0, 10)},
    )
    table = table.sort_index().set_index(["group", "track"], drop=False)
    return model.fit(table.rename_axis(["a", "b"]), method="reml")


def estimated():
    observations = {"y": tps.Normal(mean=["lag(y, 1)", None, None])}
    model = tps.HMM(
        3,
        observations,
        {(0, 1): "x"},
        forbidden=[(0, 2)],
        initial="estimated",
        track="track",
        priors={"transitions": dist.Normal(-1, 2), "initial": dist.Logistic(0, 1)},
    )
    return model.fit(normal_series(3, (30,) * 8), start={"y.mean": [0, 3, 6]})


def continuous_time():
    table = normal_series(lengths=(200,))
    table["t"] = np.cumsum(0.5 + table["x"])
    rng, state = np.random.default_rng(3), table["state"]
    table["v"] = rng.normal(state)
    observations = {("y", "v"): tps.MultivariateNormal(sd={"v": 1.0}, corr=0.0)}
    return tps.HMM(2, observations, "z", time="t").fit(table)


def biased_walk():
    table = normal_series(lengths=(200,))
    table["turn"] = np.random.default_rng(4).vonmises(np.arctan(table["z"]), 3)
    turn = tps.VonMises(["toward(z)", "toward(z, strength=x)"], "shared(1, id='a')")
    mean = ["shared(s(x, k=4), id='f')", "shared(s(z, k=4), id='f')"]
    return tps.HMM(2, {"y": tps.Normal(mean), "turn": turn}).fit(table)


def multi_state():
    table = normal_series(lengths=(10,) * 40)
    table["t"], alive = np.cumsum(0.5 + table["x"]), table["track"].duplicated(keep="last")
    table["seen"] = np.where(alive | (table["track"] % 2 == 0), 9, 2)
    table["grade"] = np.where(table["seen"] == 2, "dead", np.where(table["y"] > 1.5, "b", "a"))
    grades = [{"a": None, "b": 0.1}, {"b": None, "a": 0.1}, {"dead": 1}]
    model = tps.HMM(
        3,
        {"grade": tps.Categorical(grades)},
        {(0, 2): 0.05},
        forbidden=[(2, 0), (2, 1)],
        initial=[None, "~ z", 0],
        track="track",
        time="t",
        known_states="seen",
        censored={9: [0, 1]},
        exact=[2],
    )
    return model.fit(table)


def semi_markov():
    formulas = {(0, 1): "s(dwell(), k=4) + x", (1, 0): "log(dwell())"}
    return tps.HMM(2, {"y": tps.Normal()}, formulas, max_dwell=8).fit(normal_series(lengths=(200,)))


FITS = {f.__name__: f for f in (every_basis, every_family, periodic, estimated, continuous_time)}
FITS["biased_walk"] = biased_walk
FITS["multi_state"] = multi_state
FITS["semi_markov"] = semi_markov


def outputs(fit):
    """Numbers that follow from the coefficients, the bases, the laws and the Hessian."""
    rows = fit._binding.frame.iloc[[5, 50, 100]]
    rows = rows.assign(**{"lag(y, 1)": 1.0})
    bands = fit.predict("observations", rows)
    return {
        "criteria": [fit.log_likelihood, fit.reml, fit.edf],
        "lambdas": fit.lambdas.tolist(),
        "estimates": bands["estimate"].tolist(),
        "standard_errors": fit._laplace.standard_errors.tolist(),
        "states": [fit.model.states.index(state) for state in fit.decode()],
    }


if __name__ == "__main__":
    for name in sys.argv[2:] or FITS:
        fit, path = FITS[name](), Path(sys.argv[1]) / f"{name}.tps"
        fit.save(path)
        path.with_suffix(".json").write_text(json.dumps(outputs(fit)) + "\n")
