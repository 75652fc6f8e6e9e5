import numpy as np
import pandas as pd
import pytest
from every_path import laws, marginals, short_table, three_states, tracks_of
from family_cases import CASES
from scipy import integrate, special, stats
from simulated import draw_states, normal_series

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.model.emissions import Emission
from numpyro_tpsmooth.results.checking.residuals import _residuals


def test_residuals_equal_brute_force():
    fit, table = three_states(), short_table()
    table["seen"] = [None, None, "mid", *[None] * 8]
    result = fit.residuals(table)
    assert result.index.equals(table.index)
    np.testing.assert_array_equal(result.isna(), table[["y", "count"]].isna())
    for at, track in tracks_of(table):
        law, weights = laws(fit.estimates, track)[1], []
        for t in range(len(track)):
            so_far = track[: t + 1].copy()
            so_far.iloc[t, [track.columns.get_loc(name) for name in law]] = np.nan
            weights.append(marginals(fit.estimates, so_far)[-1])
        levels = special.ndtr(result.iloc[at])
        np.testing.assert_allclose(levels["y"], (weights * law["y"].cdf(track[["y"]])).sum(axis=1))
        low, high = ((weights * law["count"].cdf(track[["count"]] - k)).sum(axis=1) for k in (1, 0))
        assert not ((levels["count"] <= low) | (levels["count"] >= high)).any()


def test_the_right_model_passes_and_wrong_ones_fail():
    table = normal_series(2, (3000,))
    right = tps.HMM(2, {"y": tps.Normal(), "count": tps.Poisson()}).fit(table).residuals()
    wrong = tps.HMM(1, {"y": tps.Normal(), "count": tps.Poisson()}).fit(table).residuals()
    for name in ("y", "count"):
        assert stats.kstest(right[name], "norm").pvalue > 0.05
        assert abs(right[name].autocorr()) < 0.05
        assert stats.kstest(wrong[name], "norm").pvalue < 1e-4
        assert wrong[name].autocorr() > 0.15


def residuals_of(family, table, parameters, weights=None, key="y"):
    """At given natural parameters for each state, with no fit, and with counts at mid-mass."""
    table = pd.DataFrame(table)
    law = family.bind(key, table)
    sources = [[float(k.to_link(v)) for k, v in zip(law.links, p, strict=True)] for p in parameters]
    emission = Emission(law, tuple(map(tuple, sources)), *law.read(table), frozenset())
    weights = np.ones((1, len(table))) if weights is None else weights
    return _residuals(emission, {}, weights, np.full(len(table), 0.5))


def test_far_normal_values_keep_their_digits():
    z = np.array([-1e4, -60, -38, -8, -6.1, -5.9, 0, 5.9, 6.1, 9, 40, 1e4])
    found = residuals_of(tps.Normal(), {"y": 1e6 + 0.1 * z}, [(1e6, 0.1)])
    np.testing.assert_allclose(found[:, 0], z, atol=1e-6, rtol=1e-7)

    weights = np.array([[1.0], [1e-30]])
    found = residuals_of(tps.Normal(), {"y": [12.0]}, [(0, 1), (12, 1)], weights)
    assert found[0, 0] == pytest.approx(stats.norm.isf(stats.norm.sf(12) + 0.5e-30))


@pytest.mark.parametrize(
    ("family", "parameters", "law", "values"),
    [
        (tps.Gamma(), (4, 2), stats.gamma(4), [1e-60, 1e-4, 50, 600]),
        (tps.Exponential(), (2,), stats.expon(0, 2), [1e-14, 900]),
        (tps.StudentT(), (0, 1, 3), stats.t(3), [-1e9, 1e5]),
        (tps.Beta(), (0.25, 8), stats.beta(2, 6), [1e-9, 0.999]),
        (tps.Poisson(), (40,), stats.poisson(40), [0, 3, 100, 300]),
        (tps.NegativeBinomial(), (50, 2), stats.nbinom(0.5, 0.5 / 50.5), [5000]),
        (tps.Binomial(trials=50), (0.4,), stats.binom(50, 0.4), [0, 47, 50]),
    ],
)
def test_far_tails_equal_scipys(family, parameters, law, values):
    values = np.array(values)
    half = law.pmf(values) / 2 if hasattr(law, "pmf") else 0
    below, above = law.cdf(values) - half, law.sf(values) + half
    expected = np.where(below < 0.5, stats.norm.ppf(below), stats.norm.isf(above))
    found = residuals_of(family, {"y": values}, [parameters])
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-4)


def test_far_tails_with_a_point_mass_and_with_several_columns():
    family = tps.ZeroInflated(tps.Exponential())
    found = residuals_of(family, {"y": [0, 1e-13, 80]}, [(1, 1e-12)])[:, 0]
    expected = [*stats.norm.ppf([0.5e-12, 1.1e-12]), stats.norm.isf(np.exp(-80))]
    np.testing.assert_allclose(found, expected, atol=1e-6)

    table = {"a": [50, np.nan], "b": [1, -90]}
    found = residuals_of(tps.MultivariateNormal(), table, [(0, 0, 1, 2, 0.8)], key=("a", "b"))
    np.testing.assert_allclose(found, [[50, 0.5], [np.nan, -45]])


def test_an_angles_tails_lie_opposite_its_mean():
    turns = np.array([-3, -1, -0.05, 0, 0.05, 1, 3])
    found = residuals_of(tps.VonMises(), {"y": np.pi + turns}, [(np.pi, 45)])[:, 0]
    density = stats.vonmises(45).pdf
    tails = [integrate.quad(density, abs(turn), np.pi, epsabs=0)[0] for turn in turns]
    np.testing.assert_allclose(found, np.sign(turns) * stats.norm.isf(tails), atol=1e-5)
    opposite = residuals_of(tps.VonMises(), {"y": [np.pi, -np.pi]}, [(0, 1)])
    assert (np.abs(opposite) > 4).all()
    assert np.isfinite(opposite).all()


@pytest.mark.parametrize("name", sorted(CASES))
def test_every_family_gives_standard_normal_residuals(name):
    """Each row is drawn from its own mixture of two states, whose laws are estimated apart."""
    case, rng = CASES[name], np.random.default_rng(1)
    share = rng.random(3000)
    states = (rng.random(3000) < share).astype(int)
    table = pd.DataFrame(case.simulate(states, rng))
    law = case.family.bind(case.key, table)
    y, observed = law.read(table)
    sources = tuple(tuple(law.start(y, 1.0 * (states == j), {})) for j in (0, 1))
    emission = Emission(law, sources, y, observed, frozenset())
    found = _residuals(emission, {}, np.stack([1 - share, share]), rng.random(3000))
    if law.ordered:
        assert min(stats.kstest(column, "norm").pvalue for column in found.T) > 0.005
    else:
        assert np.isnan(found).all()


def test_angles_with_means_on_opposite_sides_are_standard_normal():
    rng = np.random.default_rng(0)
    states = draw_states(np.tile([[0.9, 0.1], [0.1, 0.9]], (3000, 1, 1)), rng)
    table = {"angle": rng.vonmises(np.pi * states, 2 + 3 * states) % (2 * np.pi)}
    fit = tps.HMM(2, {"angle": tps.VonMises()}).fit(table)
    found = fit.residuals()["angle"]
    assert stats.kstest(found, "norm").pvalue > 0.05
    assert abs(found.autocorr()) < 0.05
    # The user's way of writing angles is kept.
    assert fit.simulate(seed=0)["angle"].between(0, 2 * np.pi).all()
