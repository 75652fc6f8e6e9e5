"""The reference values come from a fit on mgcv's matrices, which lack 8 of each interaction's 280
columns. Ours has them all, so the means and variances agree, and the criteria lie a few units
higher. The log-likelihood is checked against a plain forward pass.
"""

import numpy as np
import pytest
from common import fly_model
from real_data import load
from scipy import stats

import numpyro_tpsmooth as tps

pytestmark = pytest.mark.study
PAPER_LAMBDAS = [1.732, 3.035, 3.020, 0.762, 0.593, 0.680, 0.652, 0.662]


@pytest.fixture(scope="module")
def data():
    return load("fruit_flies", "wild")


@pytest.fixture(scope="module")
def converged(data):
    return fly_model().fit(data)


def means(fit):
    return np.exp(fit.estimates["activity.mean.coef"][:, 0])


def test_the_papers_lambdas_give_the_papers_means(data):
    fit = fly_model().fit(data, lambdas=PAPER_LAMBDAS)
    assert sum(values.size for values in fit.estimates.values()) == 1300
    assert means(fit).round(1).tolist() == [0.8, 44.8]
    # Each of the 32 further coefficients is penalised, and so worth less than a degree of freedom.
    assert 234.1 < fit.edf < 234.1 + 32
    order = data["aniID"].cat.categories[::-1]
    turned = data.assign(aniID=data["aniID"].cat.reorder_categories(order))
    other = fly_model().fit(turned, lambdas=PAPER_LAMBDAS)
    for name in ("log_likelihood", "edf", "reml"):
        assert getattr(other, name) == pytest.approx(getattr(fit, name), abs=1e-3)


def test_the_converged_fit(converged):
    assert converged.converged
    assert -37005.13 < converged.reml < -36999.3  # the best of 12 orders by mgcv's rule
    np.testing.assert_allclose(means(converged), [0.684, 44.69], atol=0.01)
    assert converged.boundary == {"transitions:ti(aniID,tod):conditionLD[tod]": "zero"}
    table = converged.variance_components().iloc[[0, 1, 4, 6]]
    variances, errors = np.array([[0.635, 0.406, 8.58, 9.49], [0.15, 0.12, 2.0, 1.9]])
    assert (np.abs(table["variance"] - variances) < errors).all()
    np.testing.assert_allclose(table["se"] / table["variance"], errors / variances, rtol=0.1)


def test_the_likelihood_equals_a_plain_forward_pass(data, converged):
    design = tps.design(converged.model.transitions, data, knots={"tod": (0, 24)})
    sites = [value for name, value in converged.estimates.items() if name.startswith("transitions")]
    leave = 1 / (1 + np.exp(-design.matrix @ np.hstack(sites).T))
    gamma = np.stack([1 - leave[:, 0], *leave.T, 1 - leave[:, 1]], axis=1).reshape(-1, 2, 2)
    size = np.exp(-converged.estimates["activity.dispersion.coef"][:, 0])
    probs = stats.nbinom.pmf(data[["activity"]], size, size / (size + means(converged)))
    probs, total = np.nan_to_num(probs, nan=1.0), 0.0
    for rows in data.groupby("trackID", observed=True).indices.values():
        day = np.linalg.multi_dot(gamma[np.roll(rows[:48], -1)])
        law = np.array([day[1, 0], day[0, 1]]) / (day[1, 0] + day[0, 1])
        for t in rows:
            law = (law if t == rows[0] else law @ gamma[t]) * probs[t]
            total, law = total + np.log(law.sum()), law / law.sum()
    assert converged.log_likelihood == pytest.approx(total, abs=1e-6)


def test_the_modified_genotype_converges():
    fit = fly_model(34).fit(load("fruit_flies", "modified"))
    assert fit.converged
    assert sum(values.size for values in fit.estimates.values()) == 1264
