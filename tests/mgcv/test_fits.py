"""A model with one state, fitted by `method="reml"`, against mgcv's `method="REML"`."""

import numpy as np
import pytest
from mgcv.cases import CASES, EXPECTED, NEW, rows_of

import numpyro_tpsmooth as tps

pytestmark = pytest.mark.filterwarnings("ignore:The cyclic smooth of x has no knots")
# Every case with Poisson data, and the first of each kind with normal data too.
FITS = [
    (name, response)
    for name, case in CASES.items()
    for response in ("poisson", "normal")
    if response == "poisson" or "_" not in name
]


def means(fit, table):
    predicted = fit.predict("observations", table)
    return predicted.loc[predicted["parameter"] == "mean", "estimate"].to_numpy()


@pytest.mark.parametrize(("name", "response"), FITS)
def test_same_fit(name, response):
    case, expected, table = CASES[name], EXPECTED[name][response], rows_of(CASES[name])
    formula = case["formula"]
    family = tps.Normal(mean=formula, sd=1) if response == "normal" else tps.Poisson(mean=formula)
    model = tps.HMM(states=1, observations={response: family}, knots=case.get("knots"))
    options = {"method": "reml", "select": "select" in case}
    fit = model.fit(table, **options)
    if "arbitrary" not in case and abs(fit.edf - expected["edf"]) > 0.05:
        # REML can have several maxima. Ours must then be the higher, and mgcv's one of ours too.
        theirs = model.fit(table, lambdas=expected["sp"], **options)
        assert fit.reml > theirs.reml
        rounds = model.fit(table, start=theirs, **options).trace
        assert rounds["gradient"][abs(rounds["reml"] - theirs.reml) < 0.01].min() < 1e-3
        fit = theirs
    share, edf = (1e-2, 0.5) if case.get("arbitrary") == "rotation" else (1e-3, 0.05)
    tolerance = share * expected["range"]
    assert fit.converged
    assert means(fit, table[:30]) == pytest.approx(expected["fitted"], abs=tolerance)
    assert means(fit, NEW) == pytest.approx(expected["predicted"], abs=tolerance)
    assert fit.edf == pytest.approx(expected["edf"], abs=edf)
    if "arbitrary" not in case:
        lambdas, inside = np.array(expected["sp"]), ~np.array(expected["boundary"], dtype=bool)
        assert fit.lambdas.to_numpy()[inside] == pytest.approx(lambdas[inside], rel=0.02)
