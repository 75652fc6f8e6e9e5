"""The summary's tests of terms against `summary.gam`, at its lambdas (see write_term_tests.R)."""

import json

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from mgcv.cases import DATA, FOLDER

import numpyro_tpsmooth as tps

EXPECTED = json.loads((FOLDER / "term_tests.json").read_text())
TABLE, KNOTS = DATA[:400].assign(**EXPECTED["responses"]), {"tod": (0, 24)}
COLUMNS = ["df", "statistic", "p_value"]


def assert_same_tests(summary, expected):
    df, statistic, p_value = np.transpose(expected["smooths"])
    np.testing.assert_allclose(summary.smooths["df"], df, atol=1e-3)
    np.testing.assert_allclose(summary.smooths["p_value"], p_value, rtol=0.02, atol=1e-5)
    # At a fractional rank, mgcv shows one of two statistics, and we show their mean.
    np.testing.assert_allclose(summary.smooths["statistic"], statistic, atol=0.7)
    np.testing.assert_allclose(
        summary.factors[COLUMNS], np.reshape(expected["factors"], (-1, 3)), 1e-4
    )


@pytest.mark.parametrize("response", ["normal", "poisson"])
@pytest.mark.parametrize("formula", EXPECTED["cases"])
def test_a_model_of_one_state(formula, response):
    expected = EXPECTED["cases"][formula][response]
    family = tps.Normal(formula, 1) if response == "normal" else tps.Poisson(formula)
    fit = tps.HMM(1, {response: family}, knots=KNOTS).fit(TABLE, lambdas=expected["sp"])
    assert_same_tests(fit.summary(check=False), expected)


def test_a_numpyro_model():
    formula, expected = next(iter(EXPECTED["cases"].items()))
    design = tps.design(formula, TABLE)

    def model():
        mean = tps.predictor("mean", design)
        numpyro.sample("y", dist.Normal(mean, 1), obs=TABLE["normal"].to_numpy())

    result = tps.efs(model, lambdas=expected["normal"]["sp"])
    assert_same_tests(result.summary(check=False), expected["normal"])
