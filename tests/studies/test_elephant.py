"""Against an independent implementation on mgcv's matrices, and the paper's own table."""

import numpy as np
import pytest
from common import DOY, ELEPHANT, TOD, elephant_model
from real_data import load

import numpyro_tpsmooth as tps

pytestmark = pytest.mark.study
PAPER_LAMBDAS = [0.411, 26.6, 0.941, 1.222, 0.657, 642, 0.923, 1.001]


@pytest.fixture(scope="module")
def data():
    return load("elephant")


@pytest.fixture(scope="module")
def converged(data):
    return elephant_model().fit(data)


def assert_criteria(fit, log_likelihood, edf, reml):
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.1)
    assert fit.edf == pytest.approx(edf, abs=0.2)
    assert fit.reml == pytest.approx(reml, abs=0.1)


@pytest.mark.parametrize(
    ("formula", "criteria"),
    [
        ("1", (-28757.38, 8, -28786.01)),
        (TOD, (-27355.07, 23.65, -27428.49)),
        (DOY, (-28687.62, 14.77, -28728.08)),
        (f"{TOD} + {DOY}", (-27248.31, 33.59, -27340.28)),
    ],
)
def test_models_without_the_interaction(data, formula, criteria):
    assert_criteria(elephant_model(formula).fit(data), *criteria)


def test_the_papers_lambdas_give_the_papers_row(data):
    fit = elephant_model(ELEPHANT).fit(data, lambdas=PAPER_LAMBDAS)
    assert_criteria(fit, -27221.69, 48.32, -27332.23)
    assert fit.log_likelihood == pytest.approx(-27221.71, abs=0.1)
    assert fit.lambdas.tolist() == PAPER_LAMBDAS


def test_the_converged_tensor_model(converged):
    assert_criteria(converged, -27207.12, 55.44, -27330.05)
    lambdas = converged.lambdas.to_numpy()
    expected = [0.411, 25.6, 0.463, 2.49, 0.835, 0.00102, 1.637]
    np.testing.assert_allclose(np.delete(lambdas, 5), expected, rtol=0.03)
    assert lambdas[5] > 1e5
    assert converged.boundary == {"exploratory->encamped:s(doy)": "infinity"}
    assert converged.aic == pytest.approx(2 * 27207.12 + 2 * 55.44, abs=0.1)
    assert converged.bic == pytest.approx(2 * 27207.12 + np.log(12170) * 55.44, abs=0.2)
    natural = converged.predict("observations", level=None).set_index(["variable", "parameter"])
    for name, values in {
        ("step", "mean"): [0.281, 1.086],
        ("step", "sd"): [0.258, 0.747],
        ("angle", "concentration"): [0.195, 0.679],
    }.items():
        np.testing.assert_allclose(natural.sort_index().loc[name, "estimate"], values, atol=1e-3)


def test_the_hand_written_model_gives_the_same_fit(data, converged):
    import hand_written

    result = hand_written.fit(data)
    assert isinstance(converged, tps.Fit)
    assert_criteria(result, converged.log_likelihood, converged.edf, converged.reml)
    np.testing.assert_allclose(*(np.delete(x.lambdas, 5) for x in (result, converged)), rtol=0.01)
