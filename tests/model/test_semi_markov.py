"""Semi-Markov models from a formula, against every path and a chain written out by hand."""

import itertools
import pickle
import warnings

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import numpyro_tpsmooth as tps

DWELL, LONGEST, STATES = "dwell()", 4, 3
MOVES = [(i, j) for i in range(STATES) for j in range(STATES) if i != j]
TRUTH = np.array([[-3, 1.2, 1], [-3, 1, -1], [-1, -0.5, 1], [-1.5, 0, 0], [-4, 2, 0], [-2, 0, 1]])
FORMULA = "log(dwell()) + cos(2 * pi * hour / 6)"

pytestmark = pytest.mark.filterwarnings("ignore:At max_dwell")


def matrix(coefficients, hour, dwell):
    odds = np.eye(STATES)
    covariates = [1, np.log(min(dwell, LONGEST)), np.cos(2 * np.pi * hour / 6)]
    odds[tuple(np.transpose(MOVES))] = np.exp(coefficients @ covariates)
    return odds / odds.sum(axis=1, keepdims=True)


def on_pairs(coefficients, hour):
    whole = np.zeros((STATES, LONGEST, STATES, LONGEST))
    for i, r, j in np.ndindex(STATES, LONGEST, STATES):
        whole[i, r, j, min(r + 1, LONGEST - 1) * (i == j)] = matrix(coefficients, hour, r + 1)[i, j]
    return whole.reshape(STATES * LONGEST, -1)


def long_run(coefficients, hours):
    """Of the pairs, after the last of the hours."""
    product = np.linalg.multi_dot([np.eye(12), *(on_pairs(coefficients, x) for x in hours)])
    return np.linalg.matrix_power(product, 4096)[0].reshape(STATES, LONGEST)


def series(lengths, seed=0):
    rng, rows = np.random.default_rng(seed), []
    for track, length in enumerate(lengths):
        state, dwell = rng.integers(STATES), 1
        for t in range(length):
            new = rng.choice(STATES, p=matrix(TRUTH, t % 6, dwell)[state]) if t else state
            state, dwell = new, dwell + 1 if t and new == state else 1
            rows.append([track, t % 6, state, rng.normal(3 * state, 0.8)])
    table = pd.DataFrame(rows, columns=["track", "hour", "truth", "y"])
    return table.assign(y=table["y"].mask(rng.random(len(table)) < 0.05), seen=np.nan)


def model(transitions=FORMULA, **options):
    options = {"max_dwell": LONGEST, "track": "track", "known_states": "seen"} | options
    return tps.HMM(STATES, options.pop("observations", {"y": tps.Normal()}), transitions, **options)


@pytest.fixture(scope="module")
def table():
    return series((900, 600))


@pytest.fixture(scope="module")
def fit(table):
    return model().fit(table)


@pytest.fixture(scope="module")
def short():
    """Interleaved tracks of 7, 1 and 3 rows, on which many paths matter."""
    table = series((7, 1, 3), seed=5)
    table["y"] = [1.4, 1.6, np.nan, 1.5, 1.7, 4.4, 4.6, 1.5, 4.5, 4.6, 1.0]
    table.loc[9, "seen"] = 2
    return table.iloc[[8, 0, 1, 7, 2, 9, 3, 4, 10, 5, 6]]


def log_joint(fit, track):
    """Every path of a track, with the log of its probability together with the data."""
    found, hours = fit.estimates, track["hour"].to_numpy()
    own = found["transitions.coef"]
    logs = stats.norm.logpdf(track[["y"]], found["y.mean.coef"].T, np.exp(found["y.sd.coef"].T))
    seen = track[["seen"]].to_numpy()
    logs = np.where(np.isnan(seen) | (seen == range(STATES)), np.nan_to_num(logs), -np.inf)
    if fit.model.initial == "stationary":
        initial = long_run(own, hours[:1])
    else:
        initial = np.outer(fit.predict("initial", level=None)["estimate"], [1, 0, 0, 0])
    gamma = np.array([[matrix(own, x, r + 1) for r in range(LONGEST)] for x in hours])
    paths = np.array(list(itertools.product(range(STATES), repeat=len(track))))
    dwell, probs = np.tile(range(LONGEST), (len(paths), 1)), initial[paths[:, 0]]
    for t in range(1, len(track)):
        before, after = paths[:, t - 1, None], paths[:, t, None]
        probs = probs * gamma[t, dwell, before, after]
        dwell = np.minimum(dwell + 1, LONGEST - 1) * (before == after)
    return paths, np.log(probs.sum(axis=1)) + logs[range(len(track)), paths].sum(axis=1)


def marginals(fit, track):
    paths, logs = log_joint(fit, track)
    return np.array([np.bincount(x, np.exp(logs - logsumexp(logs)), STATES) for x in paths.T])


def assert_as_every_path(fit, short):
    tracks = [track for _, track in short.groupby("track")]
    assert fit.score(short) == pytest.approx(sum(logsumexp(log_joint(fit, x)[1]) for x in tracks))
    decoded, probs = fit.decode(short), fit.state_probs(short)
    for track in tracks:
        paths, logs = log_joint(fit, track)
        assert decoded[track.index].tolist() == paths[logs.argmax()].tolist()
        np.testing.assert_allclose(probs.loc[track.index], marginals(fit, track), atol=1e-9)


def test_the_truth_is_recovered(fit):
    table = fit.summary(check=False).coefficients.query("predictor.str.contains('->')")
    assert fit.converged
    assert (np.abs(table["estimate"] - TRUTH.ravel()) < 3 * table["se"]).all()


def test_the_likelihood_and_the_states_are_those_of_every_path(fit, short):
    assert_as_every_path(fit, short)


def test_other_initial_distributions_begin_a_stay(fit, table, short):
    assert_as_every_path(model(initial=[0.2, 0.3, 0.5]).fit(table, start=fit), short)


def test_the_best_path_sums_over_the_length_of_the_first_stay(fit):
    rng = np.random.default_rng(0)
    many = pd.DataFrame({"track": np.arange(200) // 5, "hour": np.arange(200) % 6, "seen": np.nan})
    assert_as_every_path(fit, many.assign(y=np.where(rng.random(200) < 0.7, np.nan, 1.5)))


def test_drawn_paths(fit, short):
    track = short.query("track == 0")
    paths, logs = log_joint(fit, track)
    drawn = fit.state_paths(short, draws=20_000).loc[track.index].to_numpy()
    shares = np.bincount(STATES ** np.arange(7)[::-1] @ drawn, minlength=len(paths)) / 20_000
    np.testing.assert_allclose(shares, np.exp(logs - logsumexp(logs)), atol=0.008)


def test_residuals_and_forecasts(fit, short):
    track, found = short.query("track == 0"), fit.estimates
    probs = marginals(fit, track.assign(y=track["y"].where(track.index < 5)))
    below = stats.norm.cdf(4.4, found["y.mean.coef"], np.exp(found["y.sd.coef"]))[:, 0]
    assert fit.residuals(short)["y"][5] == pytest.approx(stats.norm.ppf(probs[5] @ below))
    ahead = fit.forecast(track[["track", "hour"]][5:], data=track[:5], draws=0)
    np.testing.assert_allclose(ahead.filter(like="prob["), probs[5:], atol=1e-9)


def test_predictions(fit):
    own, hours = fit.estimates["transitions.coef"], pd.DataFrame({"hour": range(6)})
    grid = pd.DataFrame({"hour": [0, 1, 2], DWELL: [1, 3, 50]})
    expected = [matrix(own, *row) for row in grid.to_numpy()]
    np.testing.assert_allclose(fit.predict("transitions", grid)["estimate"], np.ravel(expected))
    crossed = fit.predict("transitions", hours[:2], level=None)
    expected = [matrix(own, hour, r + 1) for hour in range(2) for r in range(LONGEST)]
    np.testing.assert_allclose(crossed["estimate"], np.ravel(expected))
    assert crossed[DWELL][::9].tolist() == [1, 2, 3, 4] * 2
    cycles = {"stationary": lambda x: [x], "periodic": lambda x: x + np.arange(1, 7)}
    for what, cycle in cycles.items():
        found = fit.predict(what, hours, **{"cycle": "hour"} if what == "periodic" else {})
        expected = [long_run(own, cycle(hour)).sum(axis=1) for hour in range(6)]
        np.testing.assert_allclose(found["estimate"], np.ravel(expected))
        assert found.eval("lower < estimate < upper < lower + 0.3").all()
        assert DWELL not in found


def test_dwell_times(fit):
    own, durations = fit.estimates["transitions.coef"], np.arange(1, 200)
    entries = np.array([long_run(own, hour + np.arange(1, 7))[:, 0] for hour in range(6)])
    stay = np.array([[matrix(own, x + r, r).diagonal() for r in durations] for x in range(6)])
    probs = (stay.cumprod(axis=1) / stay * (1 - stay)).swapaxes(1, 2)
    by_hour = fit.dwell_times(by="hour", durations=durations[:9], level=None)
    np.testing.assert_allclose(by_hour["estimate"], probs[..., :9].ravel())
    means = (entries * (probs @ durations)).sum(axis=0) / entries.sum(axis=0)
    np.testing.assert_allclose(fit.dwell_times(level=None)["estimate"], means)
    # A long track that is no whole number of cycles is joined to itself in one place only.
    ragged = pd.DataFrame({"hour": np.arange(1001) % 6})
    np.testing.assert_allclose(fit.dwell_times(ragged, level=None)["estimate"], means, rtol=5e-3)


def lengths_of_stays(states):
    runs = states.groupby(states.ne(states.shift()).cumsum()).agg(["first", "size"])
    return runs.groupby("first")["size"]


def test_simulated_stays_have_those_dwell_times(fit):
    hours = pd.DataFrame({"track": 0, "hour": np.arange(60_000) % 6})
    stays = lengths_of_stays(fit.simulate(hours, seed=0)["state"])
    expected = fit.dwell_times(durations=[1, 2, 3, 4, 5], level=None)
    shares = stays.value_counts(normalize=True).unstack()[[1, 2, 3, 4, 5]]
    np.testing.assert_allclose(shares.to_numpy().ravel(), expected["estimate"], atol=0.02)


@pytest.mark.study
def test_transitions_that_read_the_observations(table):
    """With no effect of the lag, simulation row by row must give what the exact methods do."""
    exact = model("log(dwell())").fit(table.assign(y=table["y"].fillna(3)))
    lagged = model("log(dwell()) + offset(0 * lag(y))").fit(exact._binding.frame, start=exact)
    assert lagged.log_likelihood == pytest.approx(exact.log_likelihood)
    one, other = (x.forecast(5, draws=0).filter(like="prob[") for x in (exact, lagged))
    np.testing.assert_allclose(one, other, atol=0.03)
    tracks = pd.DataFrame({"track": np.arange(24_000) // 6, "y": 0.0})
    one, other = (
        x.simulate(tracks, seed=0)["state"].to_numpy().reshape(-1, 6) for x in (exact, lagged)
    )
    for t in range(1, 6):
        lasting = [(x[:, : t + 1] == x[:, :1]).all(axis=1).mean() for x in (one, other)]
        assert lasting[0] == pytest.approx(lasting[1], abs=0.035)


@pytest.mark.study
def test_with_no_effect_of_dwell_the_fit_is_the_plain_one(table):
    plain = model("hour", max_dwell=None, initial=tps.Periodic(6)).fit(table)
    for formula in ("hour", "hour + offset(0 * dwell())"):
        same = model(formula, initial=tps.Periodic(6)).fit(table)
        assert same.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)
        np.testing.assert_allclose(same.covariance, plain.covariance, atol=1e-5)
        assert same.decode().equals(plain.decode())


def test_an_observed_stay_that_ends_for_good_gives_the_life_table():
    lengths = np.random.default_rng(0).integers(1, 9, 60)
    table = pd.DataFrame({"id": np.arange(360) // 6, "t": np.arange(360) % 6})
    table["seen"] = (table["t"] >= lengths[table["id"]]).astype(int)
    options = {"track": "id", "known_states": "seen", "initial": "conditional", "max_dwell": 4}
    fit = tps.HMM(2, {}, "factor(dwell())", forbidden=[(1, 0)], **options).fit(table)
    at_risk, ended = (
        [f(lengths, r).sum() for r in range(1, 6)] for f in (np.greater_equal, np.equal)
    )
    hazards = np.add.reduceat(ended, range(4)) / np.add.reduceat(at_risk, range(4))
    found = fit.predict("transitions", level=None).query("from_state < to_state")
    np.testing.assert_allclose(found["estimate"], hazards, atol=1e-6)
    lasting = np.cumprod([1, *(1 - hazards[:3])])
    mean = lasting[:3].sum() + lasting[3] / hazards[3]
    np.testing.assert_allclose(fit.dwell_times(level=None)["estimate"], [mean, np.inf], rtol=1e-5)
    np.testing.assert_allclose(
        fit.predict("stationary", level=None)["estimate"], [0, 1], atol=1e-12
    )
    assert fit.decode().equals(table["seen"].rename("state"))


def test_densities_far_beyond_underflow(fit, short):
    far = short.assign(y=short["y"] * np.where(short.index % 2, 40, -40))
    assert_as_every_path(fit, far)


def test_the_summary_and_the_figures_speak_of_the_users_states(fit):
    summary, own = fit.summary(check=False), fit.estimates["transitions.coef"]
    values = [matrix(own, hour, r + 1)[0, 1] for hour in range(6) for r in range(LONGEST)]
    assert summary.transitions["note"][1] == f"varies from {min(values):.3g} to {max(values):.3g}"
    assert "Hidden semi-Markov model: 3 states" in repr(summary)
    drawn = tps.plot.tables.transitions(fit, DWELL, pairs=(0, 1), at={"hour": 2}, level=None)
    np.testing.assert_allclose(drawn["estimate"], values[8:12])
    assert DWELL not in tps.plot.tables.stationary(fit, level=None)
    (line, geometric) = tps.plot.dwell_times(fit, states=1, level=None).lines
    expected = fit.dwell_times(durations=line.get_xdata(), level=None).query("state == 1")
    np.testing.assert_allclose(line.get_ydata(), expected["estimate"])
    assert geometric.get_ydata()[0] == pytest.approx(1 / fit.dwell_times(level=None)["estimate"][1])


def test_a_hint_where_the_hazard_is_still_changing(fit, table):
    with pytest.warns(tps.ModelWarning, match=r"still changing.* 0->1 \(rising; .*max_dwell=4"):
        model(max_dwell=2).fit(table, start=fit)
    with warnings.catch_warnings(action="error"):
        model("log(pmin(dwell(), 4)) + cos(2 * pi * hour / 6)", max_dwell=5).fit(table, start=fit)


def test_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.tps")
    for again in (tps.load(tmp_path / "fit.tps"), pickle.loads(pickle.dumps(fit))):
        assert again.model.max_dwell == LONGEST
        pd.testing.assert_frame_equal(again.state_probs(), fit.state_probs())


@pytest.mark.study
def test_the_numpyro_model_and_leaving_one_out(fit, table):
    def run(values):
        trace = numpyro.handlers.trace(numpyro.handlers.substitute(fit.numpyro_model, values))
        site = trace.get_trace()["observations"]["fn"]
        return site.log_factor, site.log_prob(np.zeros(0), pointwise=True)

    total, pointwise = jax.jit(run)(fit.estimates)
    assert total == pytest.approx(fit.log_likelihood, rel=1e-5)
    without = fit.score(table.assign(y=table["y"].mask(table.index == 7)))
    assert pointwise[7] == pytest.approx(fit.log_likelihood - without, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_dwell": None}, r"dwell\(\) needs max_dwell="),
        ({"max_dwell": 1}, "whole number of rows from 2"),
        ({"max_dwell": 2.5}, "whole number of rows from 2"),
        ({"time": "hour"}, "can't go with `time`"),
        ({"observations": {"y": tps.Normal(mean="dwell()")}}, "transitions' formulas only"),
        ({"initial": "~ dwell()"}, "transitions' formulas only"),
        ({"transitions": "lag(dwell())"}, "can't be lagged"),
        ({"transitions": "dwell(hour)"}, "nothing in the brackets"),
        ({"transitions": "dwell() * log(hour)"}, "not finite in 250 rows, first at row 0"),
    ],
)
def test_refused_models(table, options, message):
    with pytest.raises(tps.InputError, match=message):
        model(**options).fit(table)


def test_refused_tables(fit, table):
    given = table.assign(**{DWELL: 0})
    for call, message in [
        (lambda: fit.decode(given), "hidden, as the state is"),
        (lambda: fit.predict("stationary", given.assign(**{DWELL: 1})), "sums over all lengths"),
        (lambda: fit.predict("transitions", given), "counts the rows spent in the state from 1"),
        (lambda: tps.design("dwell()", table), "give it as the column"),
    ]:
        with pytest.raises(tps.InputError, match=message):
            call()
