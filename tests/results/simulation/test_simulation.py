import numpy as np
import pandas as pd
import pytest
from every_path import LABELS, laws, short_table, three_states, two_draws
from scipy import special, stats
from simulated import normal_series

import numpyro_tpsmooth as tps


def interleaved(tracks, rows, seed=0):
    rng = np.random.default_rng(seed)
    columns = {"track": np.tile(np.arange(tracks), rows), "x": rng.random(tracks * rows)}
    return pd.DataFrame(
        columns | {"z": rng.normal(size=tracks * rows)}, np.arange(tracks * rows) % 7
    )


def test_simulated_rows_follow_their_own_covariates():
    fit, table = three_states(), interleaved(2000, 10)
    table["x"] = 6 * table["x"].round() - 3
    new = fit.simulate(table, seed=0)
    pd.testing.assert_frame_equal(new[table.columns], table)
    assert list(table.columns) == ["track", "x", "z"]
    gamma, law = laws(fit.estimates, table)
    rows, states = np.arange(len(new)), new["state"].map(LABELS.index).to_numpy()
    assert stats.kstest(law["y"].cdf(new[["y"]])[rows, states], "uniform").pvalue > 0.01
    np.testing.assert_allclose(
        new.groupby(states)["count"].mean(), law["count"].mean()[0], rtol=0.05
    )
    stationary = np.linalg.matrix_power(gamma[:2000], 2**12)[:, 0]
    expected = np.vstack([stationary, gamma[rows[2000:], states[:-2000]]])
    cells = [rows < 2000, np.roll(states, 2000), table["x"].to_numpy()]
    errors = pd.DataFrame(np.eye(3)[states] - expected).groupby(cells).sum()
    variances = pd.DataFrame(expected * (1 - expected)).groupby(cells).sum()
    assert (errors.abs() < 4 * np.sqrt(variances)).all(axis=None)


def test_seeds_known_states_and_posteriors():
    fit, table = three_states(), short_table()
    assert fit.simulate(table, seed=1).equals(fit.simulate(table, seed=1))
    assert not fit.simulate(table).equals(fit.simulate(table))
    known = fit.simulate(table.assign(seen=["high", "low"] * 5 + [None]), seed=1)
    assert known["state"].tolist()[:10] == ["high", "low"] * 5

    posterior, draws = two_draws(fit)
    table = pd.DataFrame({"track": 0, "x": 0.0, "z": 0.0, "seen": ["low"] * 4000})
    means = [fit.simulate(table, seed=k, posterior=posterior)["y"].mean() for k in range(8)]
    distances = np.abs(np.subtract.outer(means, [draw["y.mean.coef"][0, 0] for draw in draws]))
    assert distances.min(axis=1).max() < 0.07
    assert set(distances.argmin(axis=1)) == {0, 1}


def test_no_column_is_replaced_in_silence():
    table = normal_series()
    with pytest.warns(tps.ModelWarning, match="replace the column 'state'"):
        three_states().simulate(table)
    assert three_states().simulate(table, state="regime")["state"].equals(table["state"])
    with pytest.warns(tps.ModelWarning, match="are in 'simulated_x'"):
        assert three_states().simulate(table, state="x")["x"].equals(table["x"])


def test_labels_counts_and_trials_are_written_as_in_the_table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"n": rng.integers(0, 30, 300), "flag": rng.random(300) < 0.3})
    table["hits"] = rng.binomial(table["n"], 0.7)
    table["kind"] = pd.Categorical(rng.choice(list("abc"), 300), list("cba"))
    families = {
        "hits": tps.Binomial(trials="n"),
        "flag": tps.Bernoulli(),
        "kind": tps.Categorical(),
    }
    fit = tps.HMM(1, families).fit(table)
    new = fit.simulate(seed=0)
    assert new[table.columns].dtypes.equals(table.dtypes)
    assert (new["hits"] <= table["n"]).all()
    assert new["hits"].sum() / table["n"].sum() == pytest.approx(0.7, abs=0.03)
    assert fit.simulate({"n": [5, np.nan]})["hits"].isna().tolist() == [False, True]

    ahead = fit.forecast({"n": [20, np.nan]}, draws=0)
    law = stats.binom(20, table["hits"].sum() / table["n"].sum())
    found = ahead[["hits.mean", "hits.lower", "hits.upper"]]
    np.testing.assert_allclose(found, [[law.mean(), *law.interval(0.95)], [np.nan] * 3], rtol=1e-6)
    np.testing.assert_allclose(ahead["kind.prob[a]"], (table["kind"] == "a").mean(), rtol=1e-5)

    # Labels and trials that are themselves simulated, and that others read.
    families |= {"n": tps.Poisson("lag(flag) + lag(kind)")}
    new = tps.HMM(1, families).fit(table).simulate(table[:40], seed=0)
    assert new[table.columns].dtypes.equals(table.dtypes)
    assert (new["hits"] <= new["n"]).all()
    assert not new["n"].equals(table["n"][:40])


@pytest.fixture(scope="module")
def fed():
    """Lags in a mean and in the transitions, and a count that reads its own row's `y`."""
    families = {"count": tps.Poisson("y"), "y": tps.Normal(mean="lag(y, 2) + lag(z)")}
    model = tps.HMM(2, families, "lag(y)", initial="estimated", track="track")
    table = normal_series(2, (40,) * 15).drop(columns="state")
    table["y"] += 0.5 * table["y"].shift(2, fill_value=0)
    return model.fit(table)


def test_an_autoregression_is_fed_its_own_lags(fed):
    table = interleaved(800, 12)[:-300].assign(y=np.nan)
    table.iloc[:1600, -1] = np.random.default_rng(1).normal(3, 3, 1600)
    new, estimates = fed.simulate(table, seed=0), fed.estimates
    np.testing.assert_array_equal(new["y"][:1600], table["y"][:1600])
    y, z, states = (new[name].to_numpy() for name in ("y", "z", "state"))
    b, now = estimates["y.mean.coef"][states[1600:]].T, states[1600:]
    errors = y[1600:] - b[0] - b[1] * y[:-1600] - b[2] * z[800:-800]
    assert stats.kstest(errors / np.exp(estimates["y.sd.coef"][now, 0]), "norm").pvalue > 0.01

    b = estimates["transitions.coef"][states[:-800]].T
    leaving, left = special.expit(b[0] + b[1] * y[:-800]), states[800:] != states[:-800]
    b = estimates["count.mean.coef"][states].T
    mean = np.exp(b[0] + b[1] * y)
    for errors, x in (((left - leaving), y[:-800]), (new["count"].to_numpy() - mean, y)):
        for weighted in (errors, errors * x):
            assert abs(stats.ttest_1samp(weighted, 0).statistic) < 3.5


def test_what_cannot_be_simulated_is_refused(fed):
    table = normal_series().drop(columns="state")
    with pytest.raises(tps.InputError, match=r"reads 'y', .* in 1 row, at row 0"):
        fed.simulate(table.drop(columns="y"))
    lagged = tps.HMM(1, {"count": tps.Poisson("lag(count)")}).fit(table)
    with pytest.raises(tps.InputError, match="first 1 row of each track"):
        lagged.simulate({"x": np.zeros(5)})
    with pytest.raises(tps.InputError, match="explosive"):
        lagged.simulate({"count": np.full(20, 200)})
    circular = tps.HMM(1, {"count": tps.Poisson("y"), "y": tps.Normal("count")}).fit(table)
    with pytest.raises(tps.InputError, match="in the same row"):
        circular.simulate()


def test_a_predictive_check_tells_a_wrong_model_and_keeps_the_missing_pattern():
    table = normal_series(missing=0.1)

    def statistic(new):
        assert new["y"].isna().equals(table["y"].isna())
        return {"memory": new["y"].autocorr(), "mean": new["y"].mean(), "rows": len(new)}

    right, wrong = (
        tps.HMM(n, {"y": tps.Normal()}).fit(table).predictive_check(statistic) for n in (2, 1)
    )
    assert right.table["p_value"].between(0.05, 0.95).all()
    assert wrong.table["p_value"].tolist() == [0, pytest.approx(0.5, abs=0.1), 0.5]
    assert wrong.table["observed"].to_dict() == statistic(table)
    # The parameters' uncertainty doubles the variance of a mean.
    assert wrong.replicates["mean"].var() == pytest.approx(2 * table["y"].sem() ** 2, rel=0.25)


def test_a_predictive_check_of_an_autoregression_and_bad_statistics(fed):
    check = fed.predictive_check(lambda table: table["y"].autocorr(2), draws=60)
    assert check.replicates["statistic"].nunique() == 60
    assert check.table.eval("lower - 0.05 < observed < upper + 0.05").all()
    fit = three_states()
    with pytest.raises(tps.InputError, match="must be a function"):
        fit.predictive_check("mean")
    with pytest.raises(tps.InputError, match="must return a number"):
        fit.predictive_check(lambda table: table)
    with pytest.warns(tps.ModelWarning, match="NaN"):
        fit.predictive_check(lambda table: np.mean(table["y"].to_numpy()), draws=2)
