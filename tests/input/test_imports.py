"""Cold start: what a fit at the formula level leaves unimported."""

import json
import pickle

import processes
import pytest

import numpyro_tpsmooth as tps

SLOW = """
    arviz formulaic matplotlib narwhals numpyro pooch pyproj rdata scipy.interpolate
    scipy.optimize scipy.sparse scipy.special scipy.stats tqdm xarray
""".split()  # noqa: SIM905


def test_a_plain_fit_imports_nothing_slow_and_the_rest_comes_on_first_use():
    code = """
        import json, sys, numpy as np, numpyro_tpsmooth as tps
        rng = np.random.default_rng(0)
        table = {"y": rng.normal(np.arange(400) // 10 % 2 * 4), "x": rng.random(400)}
        fit = tps.HMM(2, {"y": tps.Normal()}, 's(x, bs="cr", k=4)').fit(table, progress=False)
        fit.decode(), fit.predict("transitions"), dir(tps)
        loaded = list(sys.modules)
        from numpyro_tpsmooth import *
        print(json.dumps([loaded, efs.__name__, callable(fit.numpyro_model)]))
    """
    loaded, *later = json.loads(processes.run(code))
    assert "numpyro_tpsmooth.hmm" in loaded
    assert set(SLOW) & set(loaded) == set()
    assert later == ["efs", True]


def test_names_that_are_imported_late_behave_as_the_others():
    assert set(tps.__all__) <= set(dir(tps))
    assert pickle.loads(pickle.dumps(tps.SmoothingPrior)) is tps.SmoothingPrior
    with pytest.raises(AttributeError, match="no attribute 'esf'"):
        tps.esf  # noqa: B018
