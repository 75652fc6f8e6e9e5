import numpy as np
import pandas as pd
import polars as pl
import pytest
from every_path import LABELS, log_joint, marginals, short_table, three_states, tracks_of, two_draws
from scipy import special
from simulated import normal_series

import numpyro_tpsmooth as tps


@pytest.fixture(scope="module")
def fit():
    return three_states()


@pytest.fixture(params=["no column", "known states"])
def table(request):
    known = [None, "high", None, None, None, None, "low", None, None, None, None]
    return short_table() if request.param == "no column" else short_table().assign(seen=known)


def test_decode_and_score_equal_brute_force(fit, table):
    decoded, total = fit.decode(table), 0.0
    assert decoded.index.equals(table.index)
    for at, track in tracks_of(table):
        paths, logs = log_joint(fit.estimates, track)
        assert decoded.iloc[at].tolist() == [LABELS[j] for j in paths[logs.argmax()]]
        total += special.logsumexp(logs)
    assert fit.score(table) == pytest.approx(total, abs=1e-9)


def test_state_probs_equal_brute_force(fit, table):
    smoothed, filtered = fit.state_probs(table), fit.state_probs(table, filtered=True)
    assert smoothed.index.equals(table.index)
    assert list(smoothed.columns) == LABELS
    for at, track in tracks_of(table):
        np.testing.assert_allclose(smoothed.iloc[at], marginals(fit.estimates, track), atol=1e-10)
        so_far = [marginals(fit.estimates, track[: t + 1])[-1] for t in range(len(track))]
        np.testing.assert_allclose(filtered.iloc[at], so_far, atol=1e-10)


def test_state_paths_have_the_smoothed_law_and_follow_the_seed(fit, table):
    paths = fit.state_paths(table, draws=4000, seed=1)
    assert paths.index.equals(table.index)
    shares = np.column_stack([(paths.to_numpy() == label).mean(axis=1) for label in LABELS])
    np.testing.assert_allclose(shares, fit.state_probs(table), atol=0.03)
    few = fit.state_paths(table, draws=9, seed=1)
    assert few.equals(fit.state_paths(table, draws=9, seed=1))
    assert not few.equals(fit.state_paths(table, draws=9, seed=2))


def test_a_posterior_is_averaged_over(fit):
    table, (posterior, draws) = short_table(), two_draws(fit)
    probs, decoded = (
        fit.state_probs(table, posterior=posterior),
        fit.decode(table, posterior=posterior),
    )
    for at, track in tracks_of(table):
        expected = np.mean([marginals(draw, track) for draw in draws], axis=0)
        np.testing.assert_allclose(probs.iloc[at], expected, atol=1e-10)
        (paths, one), (_, other) = (log_joint(draw, track) for draw in draws)
        assert decoded.iloc[at].tolist() == [LABELS[j] for j in paths[(one + other).argmax()]]
    paths = fit.state_paths(table, draws=4000, posterior=posterior).to_numpy()
    np.testing.assert_allclose((paths == "mid").mean(axis=1), probs["mid"], atol=0.03)


def test_the_default_table_is_the_fitted_one_and_polars_gives_the_same(fit):
    table = normal_series(3, (250, 150, 200), missing=0.05)
    other = pl.DataFrame(
        {name: table[name].to_numpy() for name in ["track", "x", "z", "y", "count"]}
    )
    assert fit.score(other) == pytest.approx(fit.log_likelihood, abs=1e-9)
    pd.testing.assert_series_equal(fit.decode(), fit.decode(other))
    pd.testing.assert_frame_equal(fit.residuals(), fit.residuals(other))
    assert (fit.decode() == np.array(LABELS)[table["state"]]).mean() > 0.9


def test_impossible_data_are_named():
    table = normal_series(2).assign(seen=np.nan)
    table = table.sort_values("state", kind="stable")
    model = tps.HMM(
        2, {"count": tps.Poisson()}, forbidden=[(1, 0)], initial=[1, 0], known_states="seen"
    )
    fit = model.fit(table)
    new = pd.DataFrame({"count": [1, 2, 3, 4], "seen": [0, 1, 0, None]})
    for method in (fit.decode, fit.state_probs, fit.state_paths, fit.residuals, fit.simulate):
        with pytest.raises(tps.InputError, match="at row 2"):
            method(new)
    with pytest.warns(tps.ModelWarning, match="at row 2"):
        assert fit.score(new) == -np.inf


@pytest.mark.parametrize("options", [{"draws": 0}, {"draws": 2.5}, {"seed": -1}, {"seed": "a"}])
def test_bad_options_are_named(fit, options):
    with pytest.raises(tps.InputError, match=next(iter(options))):
        fit.state_paths(**options)
