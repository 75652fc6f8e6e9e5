"""No fit depends on a name, an order or a unit."""

import numpy as np
import pandas as pd
import pytest

import numpyro_tpsmooth as tps

MOVES = ['s(hour, bs="cc", k=6)', 's(id, bs="re")', 'ti(id, hour, bs=c("re", "cc"), k=6)', "sex"]
MEANS = ['s(x, bs="cr", k=5)', "z"]


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    hour, who = np.arange(1440) % 24, np.arange(1440) // 240
    wave = np.sin(np.pi * (hour + rng.normal(0, 3, 6)[who]) / 12) + rng.normal(0, 0.6, 6)[who]
    leave, state = 1 / (1 + np.exp([1.5 - wave, 1.5 + wave])), [0]
    for t in range(1, 1440):
        state.append(state[-1] ^ int(rng.random() < leave[state[-1], t]))
    x, z = rng.random((2, 1440))
    return pd.DataFrame(
        {
            "id": np.array(list("abcdef"))[who],
            "sex": np.where(who % 2, "f", "m"),
            "hour": hour,
            "x": x,
            "z": z,
            "y": rng.normal(4.0 * np.array(state) + np.sin(5 * x) + z),
            "count": rng.poisson(1 + 2 * np.array(state)),
        }
    )


def results(table, moves=MOVES, means=MEANS, day=24, unit=1.0, origin=0.0):
    """With the rows in the order of the index, and `y` in its first units."""
    observations = {"y": tps.Normal(" + ".join(means)), "count": tps.Poisson()}
    model = tps.HMM(2, observations, " + ".join(moves), knots={"hour": (0, day)}, track="id")
    fit, rows = model.fit(table), table.sort_index()[::17]
    assert fit.converged
    ends = ["estimate", "lower", "upper"]
    mean = fit.predict("observations", rows).query("variable == 'y' and parameter == 'mean'")
    return {
        "criteria": [fit.log_likelihood + len(table) * np.log(unit), fit.edf],
        "transitions": fit.predict("transitions", rows)[ends].to_numpy(),
        "means": (mean[ends].to_numpy() - origin) / unit,
    }


@pytest.fixture(scope="module")
def reference(table):
    return results(table)


CHANGES = {
    "groups' names": lambda t: results(
        t.replace({"id": dict(zip("abcdef", "fdebac", strict=True)), "sex": {"f": "w"}})
    ),
    "tracks' order": lambda t: results(t.sort_values("id", ascending=False, kind="stable")),
    "terms' order": lambda t: results(t, MOVES[::-1], MEANS[::-1]),
    "columns' order": lambda t: results(t[t.columns[::-1]]),
    "covariates' units": lambda t: results(
        t.assign(hour=60 * t["hour"], x=1e4 * t["x"] + 1e5, z=1e-5 * t["z"]), day=1440
    ),
    "a large response": lambda t: results(t.assign(y=1e6 * t["y"] + 1e8), unit=1e6, origin=1e8),
    "a small response": lambda t: results(t.assign(y=1e-6 * t["y"]), unit=1e-6),
}


@pytest.mark.study
@pytest.mark.parametrize("change", CHANGES)
def test_the_fit_is_the_same(table, reference, change):
    for name, values in CHANGES[change](table).items():
        np.testing.assert_allclose(values, reference[name], rtol=0, atol=2e-3, err_msg=name)
