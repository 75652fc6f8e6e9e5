"""A posterior that the user has sorted, transposed or relabelled."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr

import numpyro_tpsmooth as tps

pytestmark = pytest.mark.filterwarnings("error::numpyro_tpsmooth.ModelWarning")


def dataset(posterior):
    group = posterior.posterior
    return group.to_dataset() if hasattr(group, "children") else group


def scrambled(group):
    dims = [dim for dim in group.dims if dim not in ("chain", "draw")]
    return group.roll(dict.fromkeys(dims, 1), roll_coords=True).transpose()


@pytest.fixture(scope="module")
def group(fit):
    return dataset(fit.laplace(20, lambda_uncertainty=True, log_likelihood=False))


def test_every_dimension_goes_by_its_labels(fit, group):
    rows = [group[name.replace("/", "|")].values.reshape(40, -1) for name in fit.estimates]
    for given in (group, scrambled(group), dict(scrambled(group)), group.drop_vars("state")):
        np.testing.assert_array_equal(fit._draws(given), np.hstack(rows))


def test_a_band_stays_with_its_state(fit, group):
    bands = fit.predict("observations", posterior=group.sortby("state")).set_index("state")
    counts = bands[bands["variable"] == "count"]
    upper = group["count.mean"].quantile(0.975, ["chain", "draw"]).to_series()
    np.testing.assert_allclose(counts["upper"], upper[counts.index])


def test_labels_that_the_fit_lacks(fit, group):
    with pytest.raises(tps.InputError, match=r"'state'.*\['rest', 'rest'\]"):
        fit._draws(group.isel(state=[0, 0]))
    with pytest.warns(tps.ModelWarning, match=r"taken for \['rest', 'move'\]") as caught:
        found = fit._draws(group.assign_coords(state=["a", "b"]))
    assert len(caught) == 1
    np.testing.assert_array_equal(found, fit._draws(group))


def test_arvizs_default_dimensions_count_places(fit):
    def variable(name, value):
        dims = {"draw": [0]} | {f"{name}_dim_{k}": range(n) for k, n in enumerate(value.shape)}
        return xr.DataArray(value[None], dims, list(dims))

    group = xr.Dataset({name: variable(name, value) for name, value in fit.estimates.items()})
    np.testing.assert_array_equal(fit._draws(scrambled(group))[0], fit._coefficients)


def test_bands_at_fixed_lambdas_say_so_once(fit, table, group):
    grid = {"hour": [0, 6]}
    first, second = (fit.laplace(20, log_likelihood=False) for _ in range(2))
    fit.predict("transitions", grid, posterior=group)
    fit.predict("transitions", grid, level=None, posterior=first)
    fit.predict("transitions", grid, posterior=first, lambda_uncertainty=False)
    with pytest.warns(tps.ModelWarning, match=r"leave out the lambdas'.*lambdas='sample'") as said:
        fit.predict("transitions", grid, posterior=first)
    assert [warning.filename for warning in said] == [__file__]
    fit.predict("terms", grid, posterior=first)
    with pytest.warns(tps.ModelWarning, match="leave out the lambdas'"):
        fit.dwell_times(table[:24], posterior=dataset(second))
    given = fit.model.fit(table, start=fit, lambdas=[10.0])
    given.predict("transitions", grid, posterior=given.laplace(20, log_likelihood=False))


def test_the_numpyro_level():
    x = np.linspace(0, 1, 12)
    design = tps.design("x", {"x": x})

    def model():
        with numpyro.plate("pair", 2):
            sd = numpyro.sample("sd", dist.LogNormal())
        law = dist.Normal(tps.predictor("eta", design, size=2), sd)
        numpyro.sample("y", law, obs=np.cos(20 * x[:, None] * [1, 2]))

    result = tps.efs(model)
    group = dataset(result.laplace(5))
    rows = [x.values.reshape(10, -1) for x in (np.log(group["sd"]), group["eta.coef"])]
    np.testing.assert_allclose(result._draws(scrambled(group)), np.hstack(rows))
