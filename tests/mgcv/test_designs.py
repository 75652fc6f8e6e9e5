"""At mgcv's own lambdas, our matrices and penalties must give mgcv's fit."""

import numpy as np
import pytest
from mgcv.cases import CASES, EXPECTED, NEW, rows_of
from scipy.special import gammaln

from numpyro_tpsmooth.formula import design

pytestmark = pytest.mark.filterwarnings("ignore:The cyclic smooth of x has no knots")
COMPARABLE = [name for name, case in CASES.items() if "arbitrary" not in case]


def total_penalty(made, lambdas):
    names = dict.fromkeys(name for term in made.terms for name in term.penalty_names)
    lambdas = dict(zip(names, lambdas, strict=True))
    total = np.zeros((made.width, made.width))
    for term in made.terms:
        for name, penalty in zip(term.penalty_names, term.penalties, strict=True):
            square = np.diag(penalty) if penalty.ndim == 1 else penalty
            total[term.columns, term.columns] += lambdas[name] * square
    return total


def penalised_irls(made, y, penalty, poisson):
    """Return the function that gives a design's fitted means, the edf, and `reml`."""

    def mean(other):
        eta = other.matrix @ b + (0 if other.offset is None else other.offset)
        return np.exp(eta) if poisson else eta

    x = made.matrix
    b = np.linalg.solve(x.T @ x + penalty, x.T @ np.log(y + 0.5)) if poisson else 0 * x[0]
    for _ in range(10 if poisson else 1):
        information = x.T * (mean(made) if poisson else 1) @ x
        b = b + np.linalg.solve(information + penalty, x.T @ (y - mean(made)) - penalty @ b)
    mu = mean(made)
    if poisson:
        log_likelihood = np.sum(y * np.log(mu) - mu - gammaln(y + 1))
    else:
        log_likelihood = -np.sum((y - mu) ** 2 + np.log(2 * np.pi)) / 2
    unweighted = total_penalty(made, np.ones(len({n for t in made.terms for n in t.penalty_names})))
    values, vectors = np.linalg.eigh(unweighted)
    span = vectors[:, values > 1e-11 * values[-1]]
    reml = log_likelihood - b @ penalty @ b / 2 + np.linalg.slogdet(span.T @ penalty @ span)[1] / 2
    reml -= np.linalg.slogdet(information + penalty)[1] / 2
    reml += (made.width - span.shape[1]) * np.log(2 * np.pi) / 2  # a constant that mgcv includes
    return mean, np.trace(np.linalg.solve(information + penalty, information)), reml


@pytest.mark.parametrize("name", COMPARABLE)
def test_same_fit_at_the_same_lambdas(name):
    case, table = CASES[name], rows_of(CASES[name])
    made = design(case["formula"], table, knots=case.get("knots"), select="select" in case)
    for response, expected in EXPECTED[name].items():
        penalty = total_penalty(made, expected["sp"])
        y = table[response].to_numpy()
        mean, edf, reml = penalised_irls(made, y, penalty, response == "poisson")
        tolerance = 1e-5 * expected["range"]
        assert mean(made)[:30] == pytest.approx(expected["fitted"], abs=tolerance)
        assert mean(made.at(NEW)) == pytest.approx(expected["predicted"], abs=tolerance)
        assert edf == pytest.approx(expected["edf"], abs=1e-4)
        if "unidentified" not in case:
            assert reml == pytest.approx(expected["reml"], abs=1e-3)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "arbitrary" in case])
def test_same_size_where_rounding_decides_the_rest(name):
    made = design(CASES[name]["formula"], rows_of(CASES[name]))
    expected = EXPECTED[name]["normal"]
    assert made.width == expected["width"]
    assert sum(len(term.penalties) for term in made.terms) == len(expected["sp"])
