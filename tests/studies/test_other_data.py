import numpy as np
import pandas as pd
import pytest
import simulations
from common import muskox_model
from real_data import load

import numpyro_tpsmooth as tps

pytestmark = pytest.mark.study
OIL = 's(Oil, bs="ps", k=12)'
ENERGY = tps.HMM(2, {"Price": tps.Normal(OIL, OIL)})


def test_energy_prices_have_a_higher_optimum_than_lamas_and_the_summary_names_both():
    fit = ENERGY.fit(load("energy"))
    assert fit.reml == pytest.approx(-1894.72, abs=0.01)
    assert "Another optimum lies only 2.3 lower" in " ".join(str(fit.summary(check=False)).split())


def test_energy_prices_agree_with_lama_from_its_start():
    fit = ENERGY.fit(load("energy"), start={"Price.mean": [2, 5]})
    assert fit.log_likelihood == pytest.approx(-1796.31, abs=0.2)
    assert fit.edf == pytest.approx(38.29, abs=0.3)
    np.testing.assert_allclose(fit.lambdas, [22.6, 7.21, 8.30, 4.17], rtol=0.05)
    at_fifty = fit.predict("observations", {"Oil": [50]}, level=None)["estimate"]
    np.testing.assert_allclose(at_fifty, [3.624, 6.166, 0.390, 1.241], atol=0.002)
    switching = fit.predict("transitions", level=None)["estimate"][[1, 2]]
    np.testing.assert_allclose(switching, [0.0187, 0.0127], atol=1e-4)


def test_the_caracaras_spline_densities_beat_normal_ones_on_held_out_rows():
    data = load("caracara")
    spline, normal = (
        tps.HMM(3, {"logVDBA": family}).fit(data[:6000])
        for family in (tps.SplineDensity(k=25), tps.Normal())
    )
    assert spline.converged
    assert spline.score(data[6000:]) > normal.score(data[6000:]) + 10
    means = spline.predict("observations", level=None).query("parameter == 'mean'")["estimate"]
    np.testing.assert_allclose(means, [-5, -4, -2.5], atol=0.4)


def test_the_real_muskox_track_fits_with_the_space_time_formula():
    data = tps.prepare_tracks(load("muskox").drop(columns="step"), x="x", y="y", verbose=False)
    data[["x", "y"]] = data[["x", "y"]].interpolate(limit_direction="both")
    data = data.assign(tday=(data["tday"].iloc[0] + np.arange(len(data))) % 24, animal=0)
    fit = muskox_model().fit(data)
    assert fit.converged
    assert (sum(values.size for values in fit.estimates.values()), len(fit.lambdas)) == (364, 4)
    means = np.exp(fit.estimates["step.mean.coef"][:, 0])
    np.testing.assert_allclose(np.log(means), np.log([5, 50, 300]), atol=0.6)


def test_a_simulated_space_time_surface_is_recovered():
    """On a fifth of the paper's rows. benchmarks/speed.py does the same at full size."""
    data = simulations.muskox(40_000)
    fit = muskox_model().fit(data)
    where = data[::40]
    bands = fit.predict("transitions", where, lambda_uncertainty=False)
    bands = bands.query("from_state == 2 and to_state == 1")
    odds = np.exp(simulations.muskox_logit(where["x"], where["y"], where["tday"])).to_numpy()
    truth = pd.Series(odds / (1 + np.exp(-2.5) + odds), bands.index)
    assert np.sqrt(np.mean((bands["estimate"] - truth) ** 2)) < 0.35 * truth.std()
    assert truth.between(bands["lower"], bands["upper"]).mean() > 0.9
