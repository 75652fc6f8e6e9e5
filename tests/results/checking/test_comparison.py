"""When `compare` lets REML rank fits."""

import numpy as np
import numpyro.distributions as dist
import pytest
from simulated import normal_series

import numpyro_tpsmooth as tps

TABLE = normal_series(2, (150, 150))


def gam(mean, **options):
    return tps.HMM(1, {"y": tps.Normal(mean=mean)}, **options).fit(TABLE)


@pytest.mark.parametrize(
    ("one", "other", "comparable"),
    [
        ("1", 's(track, bs="re")', True),
        ("x + z", "z + x", True),
        ("s(x)", 's(x) + s(z, bs="cs")', True),
        ("1", "x", False),
        ("1", "s(x)", False),
        ("x", "I(1000 * x)", False),
        ('s(x, bs="cr", k=5)', 's(x, bs="cr", k=20)', False),
    ],
)
def test_delta_reml_needs_the_same_unpenalised_columns(one, other, comparable):
    result = tps.compare({"one": gam(one), "other": gam(other)})
    assert list(result["reml_comparable"]) == [comparable] * 2
    assert ("delta_reml" in result) == comparable


def test_delta_reml_needs_the_same_priors():
    guided = gam("1", priors={"y.mean": dist.Normal(0, 10)})
    assert "delta_reml" not in tps.compare({"flat": gam("1"), "guided": guided})


def test_delta_reml_needs_no_parameter_on_its_boundary():
    y = np.random.default_rng(0).normal(np.arange(200) // 20 % 2 * 10.0)
    fit = tps.HMM(2, {"y": tps.Normal()}, initial="estimated").fit({"y": y})
    assert "delta_reml" not in tps.compare({"one": fit, "same": fit})
