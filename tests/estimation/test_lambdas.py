"""Choosing, tying and fixing lambdas, checked by refitting and by the textbook formulas."""

import numpy as np
import pytest
from simulated import normal_series

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.estimation.lambda_uncertainty import rho_covariance
from numpyro_tpsmooth.estimation.working_model import fellner_schall_step

HOUR = 's(hour, bs="cc", k=6)'
KNOTS = {"hour": (0, 24)}


@pytest.fixture(scope="module")
def table():
    return normal_series(2, (1500,), seed=3)


@pytest.fixture(scope="module")
def model():
    return tps.HMM(2, {"y": tps.Normal()}, HOUR, knots=KNOTS)


@pytest.fixture(scope="module")
def fit(model, table):
    return model.fit(table)


def textbook(fit):
    """tr(S^- S_j), tr(J^-1 S_j) and b' S_j b, from whole matrices."""
    penalties, vector = fit._objective.penalties, fit._estimate.record.vector
    each = np.stack([penalties.times(column) for column in np.eye(len(vector))], axis=-1)
    total = np.tensordot(fit.lambdas.to_numpy(), each, 1)
    inverse = np.linalg.inv(fit._objective.information(vector).matrix + total)
    traces = (np.einsum("ab,jba->j", matrix, each) for matrix in (np.linalg.pinv(total), inverse))
    return *traces, each @ vector @ vector


def gradient(fit):
    prior, posterior, roughness = textbook(fit)
    return fit.lambdas.to_numpy() * (prior - posterior - roughness) / 2


def refits(model, table, fit, step=1e-3):
    moves = step * np.eye(len(fit.lambdas))
    lambdas = fit.lambdas.to_numpy()
    return [[model.fit(table, fit, lambdas * np.exp(s * move)) for s in (-1, 1)] for move in moves]


def test_the_fit_ends_where_the_papers_update_stands_still(fit):
    assert fit.converged
    assert np.abs(gradient(fit)).max() < 1e-4
    assert fit.trace["gradient"].iloc[-1] == pytest.approx(np.abs(gradient(fit)).max(), abs=1e-5)
    np.testing.assert_array_equal(fit.trace.iloc[-1, 2:], fit.lambdas)


def test_a_plain_step_is_the_papers_update_damped(table):
    formula = 'te(hour, x, bs=c("cc", "cr"), k=4)'
    model = tps.HMM(2, {"y": tps.Normal()}, {(0, 1): formula}, knots=KNOTS)
    fit = model.fit(table, lambdas=[30.0, 5.0])
    prior, posterior, roughness = textbook(fit)
    step = fellner_schall_step(fit._estimate.point.derivatives, np.ones(2, bool))
    expected = np.minimum(0.3 + 0.7 * (prior - posterior) / roughness, np.exp(1.5))
    np.testing.assert_allclose(np.exp(step), expected, rtol=1e-4)


def test_the_working_models_derivatives_are_those_of_its_value(model, table):
    point = model.fit(table, lambdas=[40.0, 0.3], method="reml")._estimate.point
    point = type(point)(point.mode, point.penalties, point.vector / 9, point.rho, point.factor)
    ends = [[point.moved(point.rho + s * move) for s in (-1, 1)] for move in 1e-4 * np.eye(2)]
    first = [(b.value - a.value) / 2e-4 for a, b in ends]
    second = [(b.derivatives.gradient - a.derivatives.gradient) / 2e-4 for a, b in ends]
    np.testing.assert_allclose(point.derivatives.gradient, first, rtol=1e-5)
    np.testing.assert_allclose(point.derivatives.hessian, second, rtol=1e-5, atol=1e-7)


def test_reml_ends_at_the_maximum_of_reml(model, table, fit):
    exact = model.fit(table, method="reml")
    gradient = [(b.reml - a.reml) / 2e-3 for a, b in refits(model, table, exact)]
    assert np.abs(gradient).max() < 2e-4
    assert exact.reml > fit.reml + 1e-4


def test_standard_errors_agree_with_differences_of_refitted_gradients(model, table, fit):
    jacobian = np.array(
        [(gradient(b) - gradient(a)) / 2e-2 for a, b in refits(model, table, fit, 1e-2)]
    )
    errors = np.sqrt(np.diag(np.linalg.inv(-(jacobian + jacobian.T) / 2)))
    components = fit.variance_components()
    np.testing.assert_allclose(components["se"], errors / fit.lambdas.to_numpy(), rtol=2e-3)


@pytest.mark.parametrize(("rows", "hessians"), [(1500, 3), (40_000, 1)])
def test_one_hessian_serves_all_lambdas_only_where_it_hardly_changes(
    model, rows, hessians, monkeypatch
):
    estimate = model.fit(normal_series(2, (rows,), seed=3))._estimate
    exact, calls, kind = rho_covariance(estimate, rows), [], type(estimate.objective)
    plain = kind.information
    monkeypatch.setattr(kind, "information", lambda *x: calls.append(1) or plain(*x))
    quick = rho_covariance(estimate, 10**6)
    assert len(calls) == hessians
    np.testing.assert_allclose(np.diag(quick), np.diag(exact), rtol=0.01 * (hessians == 1))


def test_tied_lambdas_add_their_gradients(model, table):
    tied = tps.HMM(2, {"y": tps.Normal()}, HOUR, knots=KNOTS, tie="transitions").fit(table)
    assert list(tied.lambdas.index) == ["transitions:s(hour)"]
    apart = model.fit(table, lambdas=[tied.lambdas.iloc[0]] * 2)
    assert apart.reml == pytest.approx(tied.reml, abs=1e-5)
    assert abs(gradient(apart).sum()) < 2e-4 < np.abs(gradient(apart)).min()


@pytest.mark.parametrize(
    ("tie", "names"),
    [
        (None, ["0->1:s(hour)", "1->0:s(hour)", "y.mean[0]:s(x)", "y.mean[1]:s(x)", "y.sd:s(z)"]),
        ("states", ["0->1:s(hour)", "1->0:s(hour)", "y.mean:s(x)", "y.sd:s(z)"]),
        (["states", "transitions"], ["transitions:s(hour)", "y.mean:s(x)", "y.sd:s(z)"]),
        (
            ["transitions", ["y.mean[1]:s(x)", "y.sd:s(z)"]],
            ["transitions:s(hour)", "y.mean[0]:s(x)", "y.mean[1]:s(x)=y.sd:s(z)"],
        ),
    ],
)
def test_names_and_order(table, tie, names):
    family = tps.Normal("s(x, k=4)", "shared(s(z, k=4))")
    model = tps.HMM(2, {"y": family}, HOUR, knots=KNOTS, tie=tie)
    fit = model.fit(table[:300], lambdas=np.arange(len(names)) + 1.0, starts=1)
    assert fit.lambdas.to_dict() == dict(zip(names, range(1, 6), strict=False))


def test_a_mapping_fixes_only_those_it_names(model, table):
    fit = model.fit(table, lambdas={"1->0: s(hour)": 500})
    assert fit.lambdas["1->0:s(hour)"] == 500
    assert abs(gradient(fit)[0]) < 1e-4 < abs(gradient(fit)[1])


@pytest.mark.parametrize(
    ("lambdas", "message"),
    [
        ([1.0], "one value for each of the 2"),
        (3.0, "one value for each of the 2"),
        ({"0->1:s(hours)": 1}, "Did you mean '0->1:s\\(hour\\)'"),
        ([1, -1], "1->0:s\\(hour\\)' is fixed at -1"),
        ([np.nan, 1], "positive, finite"),
    ],
)
def test_bad_lambdas(model, table, lambdas, message):
    with pytest.raises(tps.InputError, match=message):
        model.fit(table, lambdas=lambdas)


def test_a_fit_that_runs_out_of_rounds_says_so_and_can_go_on(model, table, fit):
    with pytest.warns(tps.ModelWarning, match="did not converge: after 2 rounds"):
        early = model.fit(table, max_rounds=2)
    assert not early.converged
    assert model.fit(table, start=early).reml == pytest.approx(fit.reml, abs=1e-4)


def test_a_term_without_effect_is_reported_on_the_boundary():
    hour = np.tile(np.arange(24.0), 10)
    table = {"hour": hour, "y": np.repeat(np.linspace(-1, 1, 10), 24)}
    fit = tps.HMM(1, {"y": tps.Normal(HOUR)}, knots=KNOTS).fit(table)
    assert fit.boundary == {"y.mean[0]:s(hour)": "infinity"}
    assert fit.edf == pytest.approx(2, abs=1e-3)


@pytest.mark.study
def test_weak_smooths_converge_where_the_working_model_would_cycle(monkeypatch):
    import hard_starts

    from numpyro_tpsmooth.estimation import lambda_search

    model, table, _ = hard_starts.problem(49)
    assert model.fit(table, max_rounds=25).converged
    monkeypatch.setattr(lambda_search, "_stalled", lambda _: False)
    with pytest.warns(tps.ModelWarning, match="did not converge"):
        model.fit(table, max_rounds=25)
