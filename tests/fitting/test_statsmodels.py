"""Switching regressions against statsmodels' `MarkovRegression`, each from its own starts."""

import numpy as np
import pandas as pd
import pytest
from simulated import draw_states, softmax_matrices
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import numpyro_tpsmooth as tps


@pytest.mark.parametrize("transitions", ["1", "z"])
def test_switching_regressions_agree(transitions):
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, 500))
    states = draw_states(softmax_matrices(np.outer(z, [0.8, -0.6]) - 2, 2), rng)
    y = 2 * states + (1 - 1.5 * states) * x + (0.7 + 0.5 * states) * noise
    fit = tps.HMM(2, {"y": tps.Normal("x")}, transitions).fit(
        pd.DataFrame({"x": x, "y": y, "z": z})
    )

    # Both start from the stationary law of the first row's matrix.
    covariates = np.column_stack([np.ones(500), z]) if transitions == "z" else None
    model = MarkovRegression(y, 2, exog=x, exog_tvtp=covariates, switching_variance=True)
    theirs = model.fit(gtol=1e-8, maxiter=500, cov_type="approx")
    named = dict(zip(model.param_names, theirs.params, strict=True))
    errors = dict(zip(model.param_names, theirs.bse, strict=True))
    order = np.argsort([named["const[0]"], named["const[1]"]])

    assert fit.log_likelihood == pytest.approx(theirs.llf, abs=1e-6)
    names = [[f"const[{j}]", f"x1[{j}]"] for j in order]
    np.testing.assert_allclose(
        fit.estimates["y.mean.coef"], np.vectorize(named.get)(names), atol=1e-4
    )
    ours = fit._laplace.standard_errors[fit._layout.sites["y.mean.coef"][1]]
    np.testing.assert_allclose(ours, np.vectorize(errors.get)(names), rtol=1e-3)
    variances = np.exp(2 * fit.estimates["y.sd.coef"][:, 0])
    np.testing.assert_allclose(variances, [named[f"sigma2[{j}]"] for j in order], atol=1e-4)

    gamma = fit.predict("transitions", level=None)["estimate"].to_numpy().reshape(-1, 2, 2)
    # Their matrices have the origin in the columns.
    np.testing.assert_allclose(gamma, theirs.regime_transition[np.ix_(order, order)].T, atol=1e-4)
    smoothed, filtered = fit.state_probs(), fit.state_probs(filtered=True)
    np.testing.assert_allclose(
        smoothed, theirs.smoothed_marginal_probabilities[:, order], atol=1e-4
    )
    np.testing.assert_allclose(
        filtered, theirs.filtered_marginal_probabilities[:, order], atol=1e-4
    )
