"""What `sample` and `laplace` return, as ArviZ and the fit's own methods meet it."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.model.natural import natural_parameters
from numpyro_tpsmooth.posterior.arviz_adapter import interval, pareto_k
from numpyro_tpsmooth.results import result


@pytest.fixture(scope="module")
def approximate(fit):
    return fit.laplace(draws=100, posterior_predictive=True)


@pytest.mark.study
def test_dimensions_are_named(fit, posterior):
    draws = posterior.posterior
    assert list(draws["transitions.s(hour)"]["transition"].values) == ["rest->move", "move->rest"]
    assert draws["count.mean"].dims == ("chain", "draw", "state")
    logs = draws["count.mean.coef"].sel(
        {"state": "move", "count.mean.coef_coefficient": "Intercept"}
    )
    np.testing.assert_allclose(draws["count.mean"].sel(state="move"), np.exp(logs))
    assert "transitions" not in draws
    assert not posterior.sample_stats["diverging"].any()


def test_natural_parameters_are_those_that_are_free_and_constant(table):
    families = {"m/s": tps.Normal(mean=["z", None, 6.0], sd=1.0)}
    model = tps.HMM(3, families, transitions={(0, 1): "x"}, forbidden=[(2, 0)])
    from numpyro_tpsmooth.model.binding import bind_model

    series = bind_model(model, table).series
    found = natural_parameters(series, series.predictors(np.zeros(series.layout.penalties.size)))
    assert list(found) == ["transitions", "m/s.mean"]
    np.testing.assert_allclose(found["transitions"].values, [[1 / 3] * 3, [0, 0.5, 0.5]])
    assert [list(axis.labels) for axis in found["transitions"].axes] == [[1, 2], [0, 1, 2]]
    assert list(found["m/s.mean"].axes[0].labels) == [1]


@pytest.mark.study
def test_pointwise_terms_equal_brute_force(fit, table, approximate):
    from numpyro_tpsmooth.markov.forward_backward import forward_backward
    from numpyro_tpsmooth.model.binding import bind_table

    def log_likelihood(data):
        series = bind_table(fit._layout, data).series
        chain = series.chain(series.predictors(fit._draws(approximate)[107]))
        return forward_backward(chain).log_predictive.sum()

    terms = approximate.log_likelihood["observations"].sel(chain=1, draw=7)
    seen = np.flatnonzero(table[["m/s", "count"]].notna().any(axis=1))
    assert len(seen) < len(table)
    np.testing.assert_array_equal(terms["row"], seen)
    for row in [*seen[:12], *seen[-3:]]:
        blanked = table.copy()
        blanked.loc[table.index[row], ["m/s", "count"]] = np.nan
        expected = log_likelihood(table) - log_likelihood(blanked)
        assert float(terms.sel(row=row)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.study
def test_diagnostics_and_comparison(fit, posterior, approximate):
    assert len(az.summary(posterior)) == len(fit._labels) + 6
    for draws, limit in [(posterior, 1.01), (approximate, 1.05)]:
        assert float(az.rhat(draws)["count.mean"].max()) < limit
        assert float(az.ess(draws)["count.mean"].min()) > 100
    loo = az.loo(posterior, pointwise=True)
    assert np.isfinite(loo.pareto_k).all()
    ranking = az.compare({"nuts": posterior, "laplace": approximate})
    assert 0 < np.abs(ranking["elpd_diff"]).max() < 5


def test_plots(posterior):
    az.plot_trace(posterior, var_names=["count.mean"])
    az.plot_energy(posterior)
    assert len(plt.get_fignums()) == 2
    plt.close("all")


def test_a_saved_posterior_still_serves_the_fit(fit, approximate, tmp_path):
    approximate.to_netcdf(str(tmp_path / "draws.nc"))
    again = az.from_netcdf(str(tmp_path / "draws.nc"))
    np.testing.assert_array_equal(fit._draws(again), fit._draws(approximate))
    np.testing.assert_array_equal(fit._draws(az.extract(again)), fit._draws(approximate))


def test_replicates_resemble_the_data(table, approximate):
    new, old = (
        group["m|s"] for group in (approximate.posterior_predictive, approximate.observed_data)
    )
    np.testing.assert_array_equal(old, table["m/s"])
    assert (new.isnull() == old.isnull()).all()
    means = new.mean("row")
    assert means.quantile(0.02) < old.mean() < means.quantile(0.98)


def test_another_fits_posterior_is_refused(fit, table, approximate):
    other = fit.model.fit(table.iloc[:-20], start=fit)
    with pytest.raises(tps.InputError, match="another fit"):
        other._draws(approximate)
    with pytest.raises(tps.InputError, match="must hold finite draws of"):
        fit._draws(approximate.posterior.isel(state=0))
    with pytest.raises(tps.InputError, match="not Fit"):
        fit._draws(fit)


def test_a_large_log_likelihood_group_is_left_out(fit, monkeypatch):
    monkeypatch.setattr(result, "_POINTWISE_LIMIT", 1000)
    with pytest.warns(tps.ModelWarning, match="log_likelihood=True"):
        assert not hasattr(fit.laplace(draws=5), "log_likelihood")


@given(st.integers(0, 1000), st.floats(0.5, 0.99))
def test_intervals_hold_their_share_and_the_hdi_is_the_shorter(seed, level):
    draws = np.random.default_rng(seed).gamma(2.0, size=(400, 2, 3))
    tailed, dense = (interval(draws, level, kind) for kind in ("equal-tailed", "hdi"))
    for lower, upper in (tailed, dense):
        assert np.abs(((lower <= draws) & (draws <= upper)).mean(axis=0) - level).max() < 0.006
    assert (dense[1] - dense[0]).sum() < (tailed[1] - tailed[0]).sum()


@pytest.mark.parametrize("shape", [0.2, 1.0])
def test_pareto_k_finds_a_known_tail(shape):
    ratios = stats.genpareto.ppf((np.arange(4000) + 0.5) / 4000, shape)
    assert pareto_k(np.log(ratios) - 5000) == pytest.approx(shape, abs=0.06)
