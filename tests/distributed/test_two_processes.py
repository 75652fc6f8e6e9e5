import json
import os
import pickle
import runpy
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.distributed.exchange import within

SCRIPT = Path(__file__).with_name("process.py")
SINGLE = runpy.run_path(str(SCRIPT))


@contextmanager
def processes(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    direct = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    started = [
        subprocess.Popen(
            [sys.executable, SCRIPT, str(port), str(index), *extra],
            env=direct | {"PYTHONPATH": os.pathsep.join(map(str, SCRIPT.parents[1:3]))},
            **options,
        )
        for index, extra in enumerate(arguments)
    ]
    try:
        yield started
    finally:
        for process in started:
            process.kill()
            process.communicate()


@pytest.mark.study
def test_two_processes_give_the_fit_of_one(tmp_path):
    with processes([tmp_path], [tmp_path]) as started:
        fit = SINGLE["MODEL"].fit(SINGLE["TABLE"])
        expected, draws = SINGLE["numbers"](fit), fit.laplace(200)
        mixed = SINGLE["numbers"](SINGLE["MIXED"].fit(SINGLE["HERD"], lambdas=SINGLE["LAMBDAS"]))
        errors_of_means = draws.posterior["y.mean"].values.std(axis=(0, 1))
        for process in started:
            output, errors = process.communicate(timeout=240)
            assert process.returncode == 0, errors
            results = json.loads(output.splitlines()[-1])
            np.testing.assert_allclose(results["numbers"], expected, atol=1e-5)
            # Knots from some of the rows are a little different.
            np.testing.assert_allclose(results["thinned"][4:], expected[4:], atol=0.01)
            np.testing.assert_allclose(results["mixed"], mixed, atol=1e-5)
            assert results["information"] == "ArrowInformation"
            assert "another process's" in results["foreign"]
            assert results["decoded"]
            assert "Converged" in results["summary"]
            np.testing.assert_allclose(results["laplace"], SINGLE["means"](draws), atol=1e-5)
            off = (np.array(results["sample"]) - results["laplace"]) / errors_of_means
            assert np.abs(off).max() < 4 * np.sqrt(1 / 80 + 1 / 400)
            assert results["check"] == pytest.approx(fit.laplace_check(100).pareto_k, abs=1e-3)
            assert "needs all the rows" in results["model"]
            assert set(results["pooled"]) == {"y", "group", "z", "x", "hour", "track"}
            assert "The track 0 is in 2 processes" in results["twice"]
            assert "In process 1: " in results["empty"]

    saved = pickle.loads(pickle.dumps(tps.load(tmp_path / "fit.tps")))
    np.testing.assert_allclose(SINGLE["numbers"](saved), expected, atol=1e-5)
    np.testing.assert_allclose(
        SINGLE["numbers"](tps.load(tmp_path / "mixed.tps")), mixed, atol=1e-5
    )
    assert saved.decode(SINGLE["TABLE"]).equals(fit.decode())
    for name in ("coefficients", "smooths"):
        pd.testing.assert_frame_equal(
            *(getattr(x.summary(), name) for x in (saved, fit)), atol=1e-4
        )
    assert "900 rows" in str(saved.summary())
    np.testing.assert_allclose(SINGLE["means"](saved.laplace(200)), results["laplace"], atol=1e-8)
    with pytest.raises(tps.InputError, match="needs all the rows"):
        saved.sample()
    with pytest.warns(tps.ModelWarning, match="No table was given"):
        replace(saved, _all_rows=1000).decode()
    assert SINGLE["MODEL"].fit(SINGLE["TABLE"], saved).reml == pytest.approx(fit.reml, abs=1e-4)


def test_an_exchange_that_never_ends_is_an_error():
    assert within(5, lambda: 3) == 3
    with pytest.raises(ConnectionError, match="has not answered"):
        within(0.01, lambda: time.sleep(1))


@pytest.mark.study
def test_when_one_is_killed_the_other_ends_with_an_error(tmp_path):
    with processes([tmp_path], [tmp_path, "stall"]) as (survivor, victim):
        assert "ready\n" in iter(victim.stdout.readline, "")
        victim.kill()
        _, errors = survivor.communicate(timeout=120)
        assert survivor.returncode != 0
        assert "lost contact with another process" in errors


def test_a_lone_process_is_told_what_to_call():
    with pytest.raises(tps.InputError, match=r"jax\.distributed\.initialize"):
        SINGLE["MODEL"].fit(SINGLE["TABLE"], distributed=True)
