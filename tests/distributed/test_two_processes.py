import json
import os
import runpy
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import numpyro_tpsmooth as tps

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


def test_two_processes_give_the_fit_of_one():
    with processes([], []) as started:
        expected = SINGLE["numbers"](SINGLE["MODEL"].fit(SINGLE["TABLE"]))
        mixed = SINGLE["numbers"](SINGLE["MIXED"].fit(SINGLE["HERD"], lambdas=SINGLE["LAMBDAS"]))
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
            assert "needs all the rows" in results["sample"]
            assert "needs all the rows" in results["check"]
            assert "The track 0 is in 2 processes" in results["twice"]
            assert "In process 1: " in results["empty"]


def test_when_one_is_killed_the_other_ends_with_an_error():
    with processes([], ["stall"]) as (survivor, victim):
        assert "ready\n" in iter(victim.stdout.readline, "")
        victim.kill()
        _, errors = survivor.communicate(timeout=120)
        assert survivor.returncode != 0
        assert "lost contact with another process" in errors


def test_a_lone_process_is_told_what_to_call():
    with pytest.raises(tps.InputError, match=r"jax\.distributed\.initialize"):
        SINGLE["MODEL"].fit(SINGLE["TABLE"], distributed=True)
