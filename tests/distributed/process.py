"""One process of a two-process fit: python process.py PORT INDEX FOLDER [stall]."""

import json
import sys
import time

import jax
import numpy as np
import numpyro.distributions as dist
from simulated import normal_series

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.distributed import agreement, objective, stages

TABLE = normal_series(2, (300, 200, 250, 150), seed=2).assign(z=lambda t: t["z"] + t["track"])
MODEL = tps.HMM(
    2,
    {"y": tps.Normal()},
    'group + z + s(x, bs="cr", k=5) + s(hour, bs="cc", k=5)',
    knots={"hour": (0, 24)},
    track="track",
    priors={"transitions": dist.Normal(0, 3)},
)
# Enough coefficients, in enough animals, for the Hessian to be kept as an arrow.
HERD = normal_series(2, (130,) * 16, seed=3)
MIXED = tps.HMM(
    2,
    {"y": tps.Normal()},
    'ti(track, hour, bs=c("re", "cc"), k=c(16, 12))',
    knots={"hour": (0, 24)},
    track="track",
)
LAMBDAS = [3.0] * 4


def numbers(fit):
    bands = fit.predict("transitions", TABLE[::200])[["estimate", "lower", "upper"]]
    return [fit.log_likelihood, fit.reml, fit.edf, fit.bic, *np.ravel(bands)]


def means(draws):
    return np.mean(draws.posterior["y.mean"].values, axis=(0, 1)).tolist()


def message(work):
    try:
        work()
    except tps.InputError as error:
        return str(error)


def main(port, index, folder, stall=False):
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        f"127.0.0.1:{port}",
        2,
        int(index),
        coordinator_bind_address=f"127.0.0.1:{port}",
        heartbeat_timeout_seconds=10,
        shutdown_timeout_seconds=10,
    )
    stages._SAVED_ROWS = 500
    own = TABLE[TABLE["track"] // 2 == int(index)]
    if stall:
        # Waits in the middle of the search, for the test to kill it.
        objective.SummedObjective.information = lambda *_: (
            print("ready", flush=True),
            time.sleep(99),
        )
    fit = MODEL.fit(own, distributed=True, seed=None if int(index) else 0)
    some = HERD[(HERD["track"] > 5) == int(index)]
    mixed = MIXED.fit(some, lambdas=LAMBDAS, distributed=True, devices=jax.local_devices())
    if int(index):
        fit.save(f"{folder}/fit.tps")
        mixed.save(f"{folder}/mixed.tps")
    agreement.MAX_ROWS = 500
    results = {
        "mixed": numbers(mixed),
        "information": type(mixed._estimate.point.mode.information).__name__,
        "foreign": message(lambda: MODEL.fit(own, distributed=True, devices=jax.devices())),
        "numbers": numbers(fit),
        "decoded": fit.decode().index.tolist() == own.index.tolist(),
        "summary": str(fit.summary()),
        "laplace": means(fit.laplace(200)),
        "sample": means(fit.sample(40, 2, warmup=30, log_likelihood=False)),
        "check": fit.laplace_check(100).pareto_k,
        "model": message(lambda: fit.numpyro_model),
        "pooled": list(fit._sample),
        "twice": message(lambda: MODEL.fit(TABLE, distributed=True)),
        "empty": message(lambda: MODEL.fit(own[own["track"] < 2], distributed=True)),
        "thinned": numbers(MODEL.fit(own, distributed=True)),
    }
    print(json.dumps(results))


if __name__ == "__main__":
    main(*sys.argv[1:])
