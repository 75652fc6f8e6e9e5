"""Cold start: what a fit at the formula level leaves unimported."""

import json
import pickle
from pathlib import Path

import numpyro.distributions as dist
import processes
import pytest

import numpyro_tpsmooth as tps

SLOW = """
    arviz formulaic matplotlib narwhals numpyro pooch pyproj rdata scipy.interpolate
    scipy.optimize scipy.sparse scipy.special scipy.stats tqdm xarray
""".split()  # noqa: SIM905


@pytest.mark.study
def test_a_plain_fit_imports_nothing_slow_and_the_rest_comes_on_first_use():
    code = """
        import json, sys, numpy as np, scipy.linalg
        unavoidable = set(sys.modules)  # In SciPy 1.15, linalg imports sparse.
        import numpyro_tpsmooth as tps
        rng = np.random.default_rng(0)
        table = {"y": rng.normal(np.arange(400) // 10 % 2 * 4), "x": rng.random(400)}
        fit = tps.HMM(2, {"y": tps.Normal()}, 's(x, bs="cr", k=4)').fit(table, progress=False)
        fit.decode(), fit.predict("transitions"), dir(tps)
        loaded = list(set(sys.modules) - unavoidable)
        from numpyro_tpsmooth import *
        print(json.dumps([loaded, efs.__name__, callable(fit.numpyro_model)]))
    """
    loaded, *later = json.loads(processes.run(code))
    assert "numpyro_tpsmooth.hmm" in loaded
    assert set(SLOW) & set(loaded) == set()
    assert later == ["efs", True]


@pytest.mark.study
def test_threads_may_be_the_first_to_need_numpyro_all_at_once(tmp_path):
    model = tps.HMM(1, {"y": tps.Normal()}, priors={"y.mean": dist.Normal(0, 9)})
    model.fit({"y": [0.0, 1.0, 3.0]}).save(tmp_path / "fit.tps")
    code = """
        import sys, numpyro_tpsmooth as tps
        from concurrent.futures import ThreadPoolExecutor
        fit = tps.HMM(1, {"y": tps.Normal()}).fit({"y": [0.0, 1.0, 3.0]})
        with ThreadPoolExecutor(4) as pool:
            jobs = [pool.submit(getattr, fit, "numpyro_model"), pool.submit(tps.load, sys.argv[1])]
            jobs += [pool.submit(getattr, tps, name) for name in ("efs", "primitives")]
        print([job.exception() for job in jobs])
    """
    assert processes.run(code, tmp_path / "fit.tps").strip() == str([None] * 4)


def test_names_that_are_imported_late_behave_as_the_others():
    assert set(tps.__all__) <= set(dir(tps))
    assert pickle.loads(pickle.dumps(tps.SmoothingPrior)) is tps.SmoothingPrior
    with pytest.raises(AttributeError, match="no attribute 'esf'"):
        tps.esf  # noqa: B018


@pytest.mark.study
def test_ctrl_c_during_the_late_import_is_heard_and_breaks_nothing():
    code = """
        import signal, sys, numpyro_tpsmooth as tps
        signal.signal(signal.SIGINT, signal.default_int_handler)
        due = ["numpyro.distributions.discrete", "numpyro.infer.hmc"]

        class Presser:
            def find_spec(self, name, *_):
                if name in due:
                    due.remove(name)
                    signal.raise_signal(signal.SIGINT)

        sys.meta_path.insert(0, Presser())
        try:
            tps.efs
        except KeyboardInterrupt:
            print("heard")
        import numpyro
        print(due, tps.efs.__name__, numpyro.distributions.constraints.real(1.0))
        print(signal.getsignal(signal.SIGINT) is signal.default_int_handler)
    """
    assert processes.run(code).split() == ["heard", "[]", "efs", "True", "True"]


def test_the_version_is_the_one_to_cite():
    citation = Path(__file__).parents[1] / "CITATION.cff"
    assert f"version: {tps.__version__}" in citation.read_text().splitlines()
