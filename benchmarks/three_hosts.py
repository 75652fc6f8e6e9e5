"""One fit on three hosts: killed and resumed, with its link cut, and saved.

    sudo python benchmarks/three_hosts.py

The hosts are network namespaces on a bridge of their own, so it needs Linux, root and iproute2.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from common import report
from simulations import normal_series

import numpyro_tpsmooth as tps

TABLE = normal_series([1500] * 6)
OPTIONS = {"knots": {"hour": (0, 24)}, "track": "track"}
MODEL = tps.HMM(2, {"y": tps.Normal()}, 's(hour, bs="cc", k=8)', **OPTIONS)
HOSTS, BRIDGE = [f"tps{os.getpid()}-{k}" for k in range(3)], f"tps{os.getpid()}-bridge"


def host(index, folder, pause):
    """With `pause`, the last host waits after the second round, for the fault to be made."""
    import jax

    from numpyro_tpsmooth.storage.checkpoints import Checkpoint

    # Gloo offers the address to which the host's name resolves. `ip netns exec` keeps this mount
    # to the one process.
    Path(folder, f"hosts{index}").write_text(f"10.77.0.{index + 1} {os.uname().nodename}\n")
    subprocess.run(["mount", "--bind", f"{folder}/hosts{index}", "/etc/hosts"], check=True)
    jax.distributed.initialize("10.77.0.1:4711", 3, index)
    write = Checkpoint.write

    def pausing(self, first, estimate):
        write(self, first, estimate)
        if pause and index == 2 and len(estimate.record.history) == 2:
            print("paused", flush=True)
            time.sleep(3)

    Checkpoint.write = pausing
    own = TABLE[TABLE["track"] % 3 == index]
    try:
        fit = MODEL.fit(own, distributed=True, checkpoint=f"{folder}/progress", progress=False)
    except ConnectionError as error:
        print(f"error: {error}", flush=True)
        os._exit(1)
    if index == 1:
        fit.save(f"{folder}/fit.tps")


def ip(command):
    subprocess.run(["ip", *command.split()], check=True)


@contextmanager
def network():
    try:
        ip(f"netns add {BRIDGE}")
        ip(f"-n {BRIDGE} link add hub up type bridge")
        for k, name in enumerate(HOSTS):
            ip(f"netns add {name}")
            ip(f"-n {BRIDGE} link add port{k} type veth peer name eth0 netns {name}")
            ip(f"-n {BRIDGE} link set port{k} master hub up")
            ip(f"-n {name} address add 10.77.0.{k + 1}/24 dev eth0")
            ip(f"-n {name} link set eth0 up")
            ip(f"-n {name} link set lo up")
        yield
    finally:
        for name in (*HOSTS, BRIDGE):
            subprocess.run(["ip", "netns", "delete", name], check=False)


@contextmanager
def running(folder, pause):
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    options = {"stdout": subprocess.PIPE, "text": True, "env": env}
    script = [sys.executable, __file__, folder, str(int(pause))]
    started = [
        subprocess.Popen(["ip", "netns", "exec", name, *script, str(k)], **options)
        for k, name in enumerate(HOSTS)
    ]
    try:
        yield started
    finally:
        for process in started:
            process.kill()
            process.wait()


def after(title, fault, limit, single):
    with tempfile.TemporaryDirectory() as folder:
        with running(folder, pause=True) as started:
            assert "paused\n" in iter(started[2].stdout.readline, "")
            fault(started[2])
            began = time.perf_counter()
            said = next(x for x in iter(started[0].stdout.readline, "") if x.startswith("error"))
            waited = time.perf_counter() - began
            report(f"{title}: the first host's error, after", waited, limit, unit="s")
            print(f"  {said.strip()}")
        ip(f"-n {BRIDGE} link set port2 master hub")
        with running(folder, pause=False) as started:
            assert not any(process.wait() for process in started)
        fit = tps.load(f"{folder}/fit.tps")
    print(f"  resumed: {len(fit.trace)} more rounds, where a whole fit takes {len(single.trace)}")
    report(f"{title}: change in reml from one process's", abs(fit.reml - single.reml), 1e-3)
    report(f"{title}: rows decoded otherwise", np.sum(fit.decode(TABLE) != single.decode()), 0)


if __name__ == "__main__" and len(sys.argv) > 1:
    host(int(sys.argv[3]), sys.argv[1], int(sys.argv[2]))
elif __name__ == "__main__":
    single = MODEL.fit(TABLE)
    with network():
        after("a host killed", lambda process: process.kill(), 10, single)
        after("a link cut", lambda _: ip(f"-n {BRIDGE} link set port2 nomaster"), 90, single)
