import json
import re
from pathlib import Path

import numpy as np
import processes
import pytest

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.formula import limits as formula_limits
from numpyro_tpsmooth.model.limits import MAX_COEFFICIENTS
from numpyro_tpsmooth.model.specification import MAX_STATES
from numpyro_tpsmooth.runtime import memory
from numpyro_tpsmooth.runtime.memory import available_memory

CAPPED = """
    import json, re, resource
    import numpy as np
    import numpyro_tpsmooth as tps

    def table(rows):
        columns = dict(zip("xyz", np.random.default_rng(0).random((3, rows))))
        return columns | {"id": np.arange(rows) % 1000}

    taken = 1024 * int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1])
    resource.setrlimit(resource.RLIMIT_AS, (taken + 10**9,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
    messages = {}
    for name, (states, formula, rows) in {
        "states": (10**9, "1", 10),
        "rows": (30, "1", 10**6),
        "coefficients": (30, 's(id, bs="re")', 2000),
        "hessian": (8, 'ti(x, z, k=20)', 2000),
        "basis": (2, 's(x, bs="cr", k=1000)', 400_000),
        "k": (2, "te(x, z, k=10^6)", 100),
        "length": (2, "x + " * 10**6 + "x", 100),
        "nesting": (2, "(" * 5000 + "x" + ")" * 5000, 100),
    }.items():
        try:
            tps.HMM(states, {"y": tps.Normal()}, formula).fit(table(rows))
        except tps.InputError as error:
            messages[name] = str(error)
    print(json.dumps(messages))
"""


@pytest.mark.study
def test_what_is_too_large_is_refused_under_a_cap_on_memory_and_time():
    messages = json.loads(processes.run(CAPPED, OPENBLAS_NUM_THREADS="1"))
    expected = {
        "states": "1 to 30 states",
        "rows": r"30 states on 1,000,000 rows needs about 46.1 GB.*ulimit -v\) leaves 0.\d+ GB",
        "coefficients": "870,930 coefficients, and the limit is 200,000",
        "hessian": r"GB for its 20,288 coefficients.*2,000 rows.*ulimit -v",
        "basis": r"s\(x\): the basis, with k=1000 at 400,000 values, needs about 6.4 GB.*Lower k",
        "k": "2,?000",
        "length": "20,?000",
        "nesting": "30",
    }
    assert messages.keys() == expected.keys()
    for name, pattern in expected.items():
        assert re.search(pattern, messages[name]), messages[name]


def test_a_basis_is_not_evaluated_on_a_new_table_that_leaves_it_no_room(monkeypatch):
    made = tps.design('s(x, bs="cr", k=100)', {"x": np.arange(200.0)})
    monkeypatch.setattr(memory, "available_memory", lambda: (10**7, "the machine"))
    with pytest.raises(tps.InputError, match=r"s\(x\).*100,000 values needs about 0.16 GB"):
        made.at({"x": np.linspace(0, 199, 100_000)})


V2 = "sys/fs/cgroup/job/"
V1 = "sys/fs/cgroup/memory/"


@pytest.mark.parametrize(
    ("files", "free", "bound"),
    [
        ({}, 8192, "machine"),
        ({"proc/self/cgroup": "0::/job\n", V2 + "memory.max": "max\n"}, 8192, "machine"),
        (
            {
                "proc/self/cgroup": "0::/job/step\n",
                V2 + "step/memory.max": "7000\n",
                V2 + "memory.max": "5000\n",
                V2 + "memory.current": "3000\n",
                V2 + "memory.stat": "active_file 9\ninactive_file 500\n",
            },
            2500,
            "container",
        ),
        (
            {
                "proc/self/cgroup": "5:cpu:/\n4:memory:/docker/unmounted\n",
                V1 + "memory.limit_in_bytes": "4000\n",
                V1 + "memory.usage_in_bytes": "1000\n",
            },
            3000,
            "container",
        ),
        (
            {
                "proc/self/limits": "Max address space   3000   unlimited   bytes\n",
                "proc/self/status": "VmSize:\t 2 kB\n",
            },
            952,
            "address space",
        ),
    ],
)
def test_the_tightest_bound_on_memory_holds(tmp_path, files, free, bound):
    for name, text in (files | {"proc/meminfo": "MemFree: 1 kB\nMemAvailable:   8 kB\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    found = available_memory(tmp_path)
    assert found[0] == free
    assert bound in found[1]


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text(encoding="utf-8")
    limits = [value for name, value in vars(formula_limits).items() if name.startswith("MAX_")]
    for limit in [MAX_STATES, MAX_COEFFICIENTS, *limits]:
        assert f"| {limit:,} |" in page
