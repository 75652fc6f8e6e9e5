import numpy as np
import pandas as pd
import pytest
from every_path import LABELS, laws, marginals, short_table, three_states, tracks_of, two_draws
from family_cases import CASES
from scipy import special, stats
from simulated import normal_series

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.results.simulation.mixtures import Mixture

FUTURE = pd.DataFrame(
    {"track": [2, 1, 2, 1, 2], "x": [0.1, 2, -1, 0.5, 0.9], "z": [1.0, 0, -2, 3, 1]},
    index=[4, 4, 0, 9, 1],
)


@pytest.mark.parametrize("uncertain", [False, True])
@pytest.mark.parametrize("known", [None, [None, None, None, None, "high"]])
def test_forecasts_equal_brute_force(uncertain, known):
    fit, history = three_states(), short_table()
    future = FUTURE if known is None else FUTURE.assign(seen=known)
    posterior, draws = two_draws(fit) if uncertain else (None, [fit.estimates])
    options = {"posterior": posterior} if uncertain else {"draws": 0}
    result = fit.forecast(future.assign(y=99.0), data=history, level=0.8, **options)
    assert result.index.equals(future.index)
    assert result["ahead"].tolist() == [1, 1, 2, 2, 3]
    for at, rows in tracks_of(future):
        found = result.iloc[at]
        track = pd.concat([history[history["track"] == rows["track"].iloc[0]], rows])
        parts = [(marginals(d, track)[-len(at) :] / len(draws), laws(d, rows)[1]) for d in draws]

        def mixed(name, method, *values, parts=parts):
            return sum((w * getattr(law[name], method)(*values)).sum(axis=1) for w, law in parts)

        probs = found[[f"prob[{label}]" for label in LABELS]]
        np.testing.assert_allclose(probs, sum(w for w, _ in parts), atol=1e-10)
        for name in ("y", "count"):
            np.testing.assert_allclose(found[f"{name}.mean"], mixed(name, "mean"))
        for end, level in (("lower", 0.1), ("upper", 0.9)):
            np.testing.assert_allclose(mixed("y", "cdf", found[[f"y.{end}"]]), level)
            count = found[[f"count.{end}"]]
            assert (count % 1 == 0).all(axis=None)
            assert (mixed("count", "cdf", count - 1) < level).all()
            assert (mixed("count", "cdf", count) >= level).all()


def test_the_parameters_uncertainty_widens_a_regressions_interval():
    table = normal_series()[:40]
    fit = tps.HMM(1, {"y": tps.Normal("x", sd=2.0)}).fit(table)
    design, new = np.column_stack([np.ones(40), table["x"]]), np.array([1, 6.0])
    sd = 2 * np.sqrt(1 + new @ np.linalg.solve(design.T @ design, new))
    mean = new @ np.linalg.lstsq(design, table["y"])[0]
    found = fit.forecast({"x": [6.0]}, draws=1000).iloc[0]
    assert found["y.mean"] == pytest.approx(mean, abs=1e-5)
    assert found["y.upper"] - mean == pytest.approx(1.96 * sd, rel=0.07)
    assert sd > 5


@pytest.fixture(scope="module")
def autoregression():
    table = normal_series(2, (200, 200))
    return table, tps.HMM(1, {"y": tps.Normal("lag(y)")}, track="track").fit(table)


def test_an_autoregressions_forecast_is_the_closed_form(autoregression):
    table, fit = autoregression
    (a, b), sd = fit.estimates["y.mean.coef"][0], np.exp(fit.estimates["y.sd.coef"].item())
    history = table.copy()
    history.loc[[199, 397, 398, 399], "y"] = [9, -8, np.nan, np.nan]
    found = fit.forecast(3, data=history, draws=0)
    assert found["track"].tolist() == [0, 0, 0, 1, 1, 1]
    steps, last = np.array([1, 2, 3, 3, 4, 5]), np.repeat([9, -8], 3)
    mean = a * (1 - b**steps) / (1 - b) + b**steps * last
    upper = mean + stats.norm.ppf(0.975) * sd * np.sqrt((1 - b ** (2 * steps)) / (1 - b**2))
    np.testing.assert_allclose(found[["y.mean", "y.upper"]].T, [mean, upper], atol=0.06)
    assert found["y.upper"][0] == pytest.approx(upper[0])


def test_transitions_that_read_a_lag_start_from_the_filtered_law():
    table = normal_series()
    fit = tps.HMM(2, {"y": tps.Normal()}, "lag(y)", initial=[0.5, 0.5]).fit(table)
    history = pd.DataFrame({"y": [0.0, 1.5]})
    up, down = special.expit(fit.estimates["transitions.coef"] @ [1, 1.5])
    expected = fit.state_probs(history).iloc[-1] @ [up, 1 - down]
    found = fit.forecast(2, data=history, draws=0).iloc[0]
    assert found["prob[1]"] == pytest.approx(expected, abs=0.025)
    means = fit.estimates["y.mean.coef"][:, 0]
    assert found["y.mean"] == pytest.approx(means @ found[["prob[0]", "prob[1]"]])


@pytest.mark.parametrize("name", sorted(CASES))
def test_every_familys_interval_is_that_of_its_draws(name):
    case, rng = CASES[name], np.random.default_rng(0)
    states = np.arange(1000) % 2
    table = pd.DataFrame(case.simulate(states, rng))
    law = case.family.bind(case.key, table)
    y = law.read(table)[0]
    eta = np.array([law.start(y, 1.0 * (states == j), {}) for j in (0, 1)]).T
    mixture = Mixture(law, list(eta[:, None]), y[None, :2], np.array([[0.25, 0.75]]))
    found = {key: value.item() for key, value in mixture.describe(np.array([0.1, 0.9])).items()}
    drawn = law.draw(list(eta[:, np.sign(np.arange(20_000) % 4)]), y[:1], rng)
    for column, values in law.to_columns(drawn).items():
        if not law.ordered:
            share = (values == case.levels[0]).mean()
            assert found[f"{column}.prob[{case.levels[0]}]"] == pytest.approx(share, abs=0.01)
            continue
        mean = found[f"{column}.mean"]
        if law.angular:
            values = mean + np.angle(np.exp(1j * (values - mean)))
        errors = np.sin(values - mean) if law.angular else values - mean
        assert abs(errors.mean()) < 4 * stats.sem(errors)
        for end, level in (("lower", 0.1), ("upper", 0.9)):
            quantile = found[f"{column}.{end}"]
            assert (values < quantile).mean() - 0.01 < level < (values <= quantile).mean() + 0.01
            assert quantile in law.atoms or np.min(np.abs(values - quantile)) > 0 or law.discrete


@pytest.mark.parametrize(
    ("future", "options", "message"),
    [
        (FUTURE.assign(track=7), {}, "track 7 has no history"),
        (FUTURE.drop(columns="track"), {}, "no column 'track'"),
        (FUTURE.drop(columns="x"), {}, "no column 'x'"),
        (FUTURE.assign(x=np.nan), {}, "'x'.*through the history's 600"),
        (FUTURE.assign(z=np.nan), {}, "no forecast of 'y' in 5 rows.*'z' is missing"),
        (3, {}, r"needs \['x', 'z'\]"),
        (FUTURE, {"level": 95}, "level"),
        (FUTURE, {"draws": -1}, "draws"),
    ],
)
def test_bad_futures_are_named(future, options, message):
    with pytest.raises(tps.InputError, match=message):
        three_states().forecast(future, **options)


def test_a_lag_that_the_history_lacks_is_named():
    table = normal_series()
    fit = tps.HMM(1, {"y": tps.Normal("lag(y, 2)")}).fit(table)
    with pytest.raises(tps.InputError, match="lag that is missing in the history"):
        fit.forecast(2, data={"y": [1, 2, np.nan, 3]})
