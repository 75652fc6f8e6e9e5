"""Where a fit can't be had, the message names the true cause."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from simulated import normal_series

import numpyro_tpsmooth as tps

TABLE = normal_series(2, (300,))
GAPS = np.arange(300) % 3


@pytest.mark.parametrize(
    ("copy", "others"),
    [
        (1.8 * TABLE["y"] + 32, "'y', as"),
        ((1.8 * TABLE["y"] + 32).astype("float32"), "'y', as"),
        ((-1e9 * TABLE["z"]).where(GAPS == 0), "'z', as"),
        (TABLE["y"] + TABLE["z"], "'y' and 'z', as"),
    ],
)
def test_collinear_columns_are_named_and_no_others(copy, others):
    table = TABLE.assign(copy=copy, x=TABLE["x"].where(GAPS != 0))
    with pytest.raises(tps.InputError, match=f"'copy' is a linear function of {others}"):
        tps.HMM(2, {("x", "y", "z", "copy"): tps.MultivariateNormal()}).fit(table)


def test_columns_that_have_a_density_are_fitted():
    table = TABLE.assign(near=2 * TABLE["y"] + 0.01 * TABLE["z"], twice=2 * TABLE["y"])
    fit = tps.HMM(1, {("y", "near"): tps.MultivariateNormal()}).fit(table)
    found = fit.predict("observations", level=None).set_index("parameter")["estimate"]
    assert 1 - found["corr[y,near]"] == pytest.approx(1 - table["y"].corr(table["near"]), 1e-3)
    assert tps.HMM(1, {("y", "twice"): tps.MultivariateNormal(corr=0)}).fit(table).converged


def test_a_prior_is_named_if_the_mode_is_at_its_kink_and_fitted_if_not():
    priors = {"z.mean": dist.Normal(0, 1e-2), "z.mean:x": dist.Laplace(0.1, 1e-3)}
    with pytest.warns(tps.ModelWarning, match=r"Laplace prior for 'z.mean:x' .* z.mean\[0\]:x at"):
        assert not tps.HMM(1, {"z": tps.Normal("x")}, priors=priors).fit(TABLE).converged
    fit = tps.HMM(1, {"y": tps.Normal(sd=1)}, priors={"y.mean": dist.Laplace(0, 0.1)}).fit(TABLE)
    assert fit.converged
    assert fit.estimates["y.mean.coef"].item() == pytest.approx(TABLE["y"].mean() - 10 / 300)


def test_a_kink_in_a_hand_written_model_is_named():
    def model():
        level = numpyro.sample("level", dist.Normal(0, 5))
        slope = numpyro.sample("slope", dist.Laplace(0.1, 1e-3))
        mean = level + slope * TABLE["x"].to_numpy()
        numpyro.sample("z", dist.Normal(mean, 1), obs=TABLE["z"].to_numpy())

    with pytest.warns(tps.ModelWarning, match="has a kink, and holds slope at it"):
        tps.efs(model, start={"slope": 1.0})


def test_labels_are_not_said_to_have_a_mean(recwarn):
    table = TABLE.assign(call=np.where(TABLE["y"] > 1.5, "loud", "soft"))
    sounds = {"call": tps.Categorical(), "count": tps.Poisson()}
    for initial in [(1, 0), (0, 1)]:  # One of the two puts the states out of order.
        fit = tps.HMM(2, sounds, initial=initial).fit(table)
        text = " ".join(str(fit.summary(check=False)).split())
        assert "labels of call come in ['loud', 'soft']" in text
        assert "mean of" not in text + "".join(str(w.message) for w in recwarn)
