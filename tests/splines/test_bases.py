import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline, RBFInterpolator

from numpyro_tpsmooth.splines import radial
from numpyro_tpsmooth.splines.basis import Sample
from numpyro_tpsmooth.splines.catalogue import SPLINES, spline
from numpyro_tpsmooth.splines.factor_smooth import random_curves
from numpyro_tpsmooth.splines.locations import _print, _print_all, choose_locations, r_sample


def sample(rows=60, dimension=1, seed=0):
    points = np.random.default_rng(seed).uniform(size=(rows, dimension))
    return Sample(points, np.ones(rows), np.unique(points, axis=0))


@pytest.mark.parametrize(("name", "ends"), [("cr", "natural"), ("cc", "periodic")])
def test_cubic_bases_are_scipys_interpolating_splines(name, ends):
    data = sample()
    built = spline(name, data, 7, (), None)
    b = np.random.default_rng(1).normal(size=len(built.penalty))
    knots = built.basis.knots
    reference = CubicSpline(knots, np.resize(b, 7), bc_type=ends)
    assert built.values @ b == pytest.approx(reference(data.points[:, 0]))
    grid = np.linspace(knots[0], knots[-1], 20001)
    wiggliness = np.trapezoid(reference(grid, 2) ** 2, grid)
    assert b @ built.penalty @ b == pytest.approx(wiggliness, rel=1e-5)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_full_thin_plate_basis_gives_scipys_interpolant(dimension):
    data, new = sample(20, dimension), sample(9, dimension, seed=1).points * 1.4 - 0.2
    built = spline("tp", data, 20, (2,), None)
    y = np.sin(5 * data.points.sum(axis=1))
    kernel = ("cubic", "thin_plate_spline", "linear")[dimension - 1]
    reference = RBFInterpolator(data.points, y, kernel=kernel, degree=1)(new)
    assert built.basis.at(new) @ np.linalg.solve(built.values, y) == pytest.approx(reference, 1e-6)


@given(st.sampled_from(SPLINES), st.integers(5, 20), st.integers(0, 99))
def test_penalties_have_their_stated_rank_and_bases_span_the_constant(name, k, seed):
    data = sample(seed=seed)
    built = spline(name, data, k, (), None)
    values = np.linalg.eigvalsh(built.penalty)
    assert values[0] > -1e-12 * values[-1]
    assert (values > 1e-12 * values[-1]).sum() == built.rank
    assert built.basis.at(data.points) == pytest.approx(built.values)
    constant = np.linalg.lstsq(built.values, np.ones(60))[0]
    assert built.values @ constant == pytest.approx(1)


@pytest.mark.parametrize("name", SPLINES)
def test_cyclic_bases_wrap_and_the_others_go_on_straight(name):
    knots = np.array([[0.0], [1.0]]) if name in ("cc", "cp") else None
    at = spline(name, sample(), 8, (), knots).basis.at
    x = np.array([[0.0], [0.3], [1.0]])
    if name in ("cc", "cp"):
        assert at(x + 3) == pytest.approx(at(x))
        assert at(x - 2) == pytest.approx(at(x))
    else:
        for side in (1.1 + np.arange(3.0), -0.1 - np.arange(3.0)):
            assert np.diff(at(side[:, None]), 2, axis=0) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("dimension", "order", "rows"),
    [(1, 1, 300), (1, 2, 300), (1, 3, 300), (2, 2, 9000), (2, 3, 9000)],
)
@pytest.mark.parametrize("stray", [0, 1e4])
def test_fast_radial_sums_equal_the_plain_product(dimension, order, rows, stray):
    random = np.random.default_rng(0)
    points = random.normal(size=(rows, dimension)).cumsum(axis=0)
    points[: rows // 2] = points[0]  # an animal at rest makes boxes of no size
    locations = random.permutation(points[rows // 2 :])[:600]
    points[0] += stray  # a far point must cost the others no digits
    weights = random.normal(size=(len(locations), 3))
    fast = np.empty((rows, 3))
    radial.radial_sums(points, locations, order, weights, fast)
    plain = radial.kernel(points, locations, order) @ weights
    for part in slice(1), slice(1, None):
        assert np.abs(fast - plain)[part].max() < 1e-10 * np.abs(plain[part]).max()


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(10**6), 10**6)))
def test_numbers_printed_together_sort_as_those_printed_singly(numbers):
    values = np.array([*numbers, -3e5, 2e7, 0.001], float)
    singly = np.array([_print(value) for value in values.tolist()])
    ranks = [np.unique(text, return_inverse=True)[1] for text in (_print_all(values), singly)]
    assert np.array_equal(*ranks)


def test_locations_are_drawn_as_r_draws_them():
    # set.seed(1); sample(n, 3), in R 4.2
    assert [pick + 1 for pick in r_sample(10, 3)] == [9, 4, 7]
    assert [pick + 1 for pick in r_sample(100_000, 3)] == [24388, 59521, 43307]
    numbers = (0.5, -1e5, 123456.0, 1e-4, 0.00012, 0.0, 1 / 3)
    printed = ["0.5", "-1e+05", "123456", "1e-04", "0.00012", "0", "0.333333333333333"]
    assert list(map(_print, numbers)) == printed
    assert [text.decode().rstrip() for text in _print_all(np.array(numbers))] == printed
    assert len(np.unique(choose_locations(sample(3000, 2).distinct), axis=0)) == 2000


@pytest.mark.parametrize("name", ["tp", "cr", "ps"])
def test_random_curves_are_orthogonal_wiggles_then_an_intercept_and_a_slope(name):
    data = sample()
    built = spline(name, data, 7, (), None)
    transform, penalties = random_curves(built, data)
    values, x = built.values @ transform, data.points[:, 0]
    assert np.abs(values[:, 5]) == pytest.approx(1)
    assert np.abs(values[:, 6]) == pytest.approx(np.abs(x - x.mean()) / x.std())
    gram = values.T @ values
    assert gram == pytest.approx(np.diag(np.diag(gram)), abs=1e-8)
    penalty = transform.T @ built.penalty @ transform
    assert penalty / penalty[0, 0] == pytest.approx(np.diag(penalties[0]), abs=1e-8)
    assert penalties.sum(axis=0).tolist() == [1] * 7
