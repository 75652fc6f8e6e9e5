"""Every figure on the speed and the memory of fitting, beside its target.

    python benchmarks/speed.py [studies] [stays] [peers] [shapes] [growth] [sharing]

With no names it runs them all.
It needs the extra `benchmarks` and a quiet machine. Each piece runs in a fresh process, with no
cache on disk.
"""

import compileall
import json
import os
import socket
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

from common import report


def run(*case, env=None):
    command = [sys.executable, str(Path(__file__).with_name("cases.py")), *map(str, case)]
    began = time.perf_counter()
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=env).stdout
    figures = json.loads(output.splitlines()[-1])
    return figures | {"whole": time.perf_counter() - began - figures.get("aside", 0)}


def whole_process(title, case, size, must, aim, memory, repeats=5):
    """The median run, over the least G between the runs: a slow G would flatter."""
    runs = [run(case) | {"G": run("product", *size)["G"]} for _ in range(repeats)]
    figures = sorted(runs, key=lambda f: f["whole"])[repeats // 2]
    g = min(f["G"] for f in runs)
    name = f"{title}, whole process ({figures['whole']:.1f} s; G {g:.3g} s)"
    report(name, figures["whole"] / g, must, aim, "G")
    report(f"{title}, peak memory", figures["GB"], *memory, unit="GB")
    return figures, g


def studies():
    _, g = whole_process("elephant", "elephant", (12_170, 248), 200, 120, (1, 0.6))
    again = run("elephant_again")
    report(f"elephant, a second fit ({again['second']:.2f} s)", again["second"] / g, 120, 50, "G")
    report("elephant, one exact Hessian", again["hessian"] / g, 4, 1.5, "G")
    report("elephant, compilations for a resampled table", again["compiled"], 0)
    own, _ = whole_process("hand-written elephant", "hand_written", (12_170, 248), 1200, 500, (), 3)
    seconds = statistics.median(run("semi_markov")["fit"] for _ in range(3))
    report(f"hand-written semi-Markov fit ({seconds:.1f} s), over that", seconds / own["fit"], 1)
    whole_process("wild-type flies", "wild_flies", (13_104, 1300), 45, 16, (1.5,))
    figures, _ = whole_process("muskox size", "muskox", (214_213, 364), 26, 15, (2.5,), 3)
    report("muskox size, error of the surface over its own spread", figures["error"])


def stays():
    """The elephant as a semi-Markov model, against its tensor model."""
    tensor = statistics.median(run("elephant")["whole"] for _ in range(3))
    for k in (5, 12):
        own = statistics.median(run("elephant_stays", 12, k)["whole"] for _ in range(3))
        report(f"dwell() by {k} knots of the hour ({own:.1f} s), over the tensor", own / tensor, 4)
    short, long = (r["fit"] / r["rounds"] for r in (run("elephant_stays", x) for x in (12, 48)))
    report("four times max_dwell, time for each round over the first's", long / short, 4.8)


def plain(library):
    runs = [run("plain", library) for _ in range(3)]
    return {name: statistics.median(r[name] for r in runs) for name in runs[0]}


def peers():
    ours = plain("numpyro_tpsmooth")
    print(f"two normal states on 1e5 rows: {ours['warm']:.2f} s warm, {ours['cold']:.2f} s cold")
    for peer in ("hmmlearn", "dynamax", "statsmodels"):
        theirs = plain(peer)
        gap = ours["log_likelihood"] - theirs["log_likelihood"]
        name = f"our time over {peer}'s"
        report(f"{name}, warm (log-likelihood {gap:+.2f})", ours["warm"] / theirs["warm"], 1)
        report(f"{name}, cold with imports", ours["cold"] / theirs["cold"], aim=1)


def growth():
    sizes = {"muskox": (1, 3, 10), "states": (2, 4, 6, 8, 10), "flies": (35, 110, 350)}
    runs = {case: [run(case, size) for size in sizes[case]] for case in sizes}
    for case in sizes:
        for size, r in zip(sizes[case], runs[case], strict=True):
            facts = f"{r['coefficients']} coefficients, {r['rounds']} rounds, {r['GB']:.2f} GB"
            report(f"{case} {size}: {facts}", r["fit"], unit="s")
    first, _, last = (r["fit"] / r["rounds"] for r in runs["muskox"])
    report("ten times the rows, time for each round over the first's", last / first, 12)
    report("ten times the rows, peak memory", runs["muskox"][-1]["GB"], 6, unit="GB")
    report("350 flies, within minutes", runs["flies"][-1]["fit"], 600, unit="s")
    report("350 flies, peak memory", runs["flies"][-1]["GB"], 8, unit="GB")
    rounds = run("tracks")
    report(
        "5,000 short tracks, time for each round over one track's", rounds["short"] / rounds["one"]
    )
    report("one long track among 2,500 short, the same", rounds["mixed"] / rounds["one"])


def shapes():
    ten, g = run("states", 10), run("product", 20_000, 470)["G"]
    report(f"10 states, every move smooth ({ten['fit']:.1f} s)", ten["fit"] / g, 200, 80, "G")
    ours, theirs = run("many_states", "numpyro_tpsmooth"), run("many_states", "hmmlearn")
    gap = ours["log_likelihood"] - theirs["log_likelihood"]
    name = f"30 states ({ours['fit']:.0f} s, log-likelihood {gap:+.2f}), over hmmlearn's time"
    report(name, ours["fit"] / theirs["fit"], 2, 1)
    few, many = run("animals", 250), run("animals", 1000)
    name = f"1,000 animals with a curve each ({many['fit']:.0f} s), over 250 ({few['fit']:.0f} s)"
    report(name, many["fit"] / few["fit"], aim=4)
    report("1,000 animals, peak memory", many["GB"], 4, unit="GB")


def two_processes():
    """On loopback, with a thread each."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    env["OMP_NUM_THREADS"] = "1"
    with ThreadPoolExecutor(2) as pool:
        return next(pool.map(lambda index: run("in_processes", 2, port, index, env=env), (0, 1)))


def sharing():
    usual, two = run("in_one_process"), two_processes()
    ratio = (two["fit"] + two["bands"]) / (usual["fit"] + usual["bands"])
    report("muskox size, two processes with the first bands, over the default", ratio, 1.2)
    for how, r in {"two CPU devices": run("on_devices", 2), "two processes": two}.items():
        report(f"muskox size, {how} ({r['fit']:.1f} s), over the default", r["fit"] / usual["fit"])
        report(f"muskox size, {how}, change in REML", abs(r["reml"] - usual["reml"]))
        report(f"muskox size, {how}, peak memory of a process", r["GB"], unit="GB")


if __name__ == "__main__":
    # An ordinary install has its bytecode, and an editable one may not.
    compileall.compile_dir(Path(find_spec("numpyro_tpsmooth").origin).parent, quiet=1)
    sections = {
        section.__name__: section for section in (studies, stays, peers, shapes, growth, sharing)
    }
    for name in sys.argv[1:] or sections:
        sections[name]()
