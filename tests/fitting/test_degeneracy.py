import warnings

import numpy as np
import pytest
from simulated import draw_states, normal_series

import numpyro_tpsmooth as tps

NORMAL = {"y": tps.Normal()}


def messages(model, table, start=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit(table, start)
    return fit, " ".join(str(warning.message) for warning in caught)


def two_states(rows=600):
    rng = np.random.default_rng(0)
    return draw_states(np.tile([[0.95, 0.05], [0.1, 0.9]], (rows, 1, 1)), rng), rng


def test_an_empty_state_is_named():
    model = tps.HMM(["a", "b", "far"], {"y": tps.Normal(mean=[None, None, 50], sd=1)})
    assert "State 'far' is empty" in messages(model, normal_series())[1]


def test_a_collapse_on_tied_values_is_named_and_is_no_convergence():
    states, rng = two_states()
    fit, text = messages(tps.HMM(2, NORMAL), {"y": np.where(states, -99, rng.normal(size=600))})
    assert f"'y' in state 0 has collapsed on the value -99, which {states.sum()} rows" in text
    assert not fit.converged


@pytest.mark.study
def test_a_collapse_in_a_second_column_or_on_a_line_is_named():
    states, rng = two_states()
    x, noise = rng.normal(size=(2, 600))
    table = {"x": x + 4 * states, "y": np.where(states, 2.5, noise)}
    text = messages(tps.HMM(2, {("x", "y"): tps.MultivariateNormal(corr=0)}), table)[1]
    assert "'y' in state 1 has collapsed on the value 2.5" in text
    table = {"x": x, "y": np.where(states, 9 + x, noise)}
    text = messages(tps.HMM(2, {"y": tps.Normal("x")}), table)[1]
    assert f"state 1 has collapsed on {states.sum()} rows that it fits exactly" in text


def test_a_sound_optimum_is_preferred_to_a_collapse():
    table = normal_series(2, (600,))
    table.loc[100:107, "y"] = 1.0
    fit = tps.HMM(2, NORMAL).fit(table, starts=12)
    assert fit.converged
    np.testing.assert_allclose(fit.estimates["y.mean.coef"][:, 0], [0, 3], atol=0.25)


def test_states_that_coincide_are_named():
    """Counts that vary less than Poisson ones leave a second state nothing to explain."""
    table = {"n": np.random.default_rng(0).binomial(6, 0.7, 500)}
    text = messages(tps.HMM(["a", "b"], {"n": tps.Poisson()}), table)[1]
    assert "States 'a' and 'b' coincide" in text or "is empty" in text
    model = tps.HMM(["a", "b"], {"n": tps.Poisson()}, known_states="seen")
    seen = np.repeat(list("abab"), 250)
    assert (
        "'a' and 'b' coincide"
        in messages(model, {"n": np.tile(table["n"], 2)[np.r_[:500, 499:-1:-1]], "seen": seen})[1]
    )


@pytest.mark.parametrize("kind", ["rounded", "narrow", "huge", "zeros", "sparse", "fixed"])
def test_sound_fits_raise_no_alarm(kind):
    states, rng = two_states(20_000 if kind == "sparse" else 600)
    y = rng.normal(4 * states)
    family, values = {
        "rounded": (tps.Normal(), np.round(y)),
        "narrow": (tps.Normal(), rng.normal(0, np.where(states, 1e-4, 100))),
        "huge": (tps.Normal(), 1e9 + 1e6 * y),
        "zeros": (tps.ZeroInflated(tps.Normal()), y * (rng.random(len(y)) > 0.1 + 0.7 * states)),
        "sparse": (tps.Poisson(), rng.poisson(np.where(np.arange(len(y)) // 2500 % 2, 7e-3, 1e-3))),
        "fixed": (tps.Normal(sd=0.01), states * 1.0),
    }[kind]
    fit, text = messages(tps.HMM(2, {"y": family}), {"y": values})
    assert fit.converged
    assert not text
