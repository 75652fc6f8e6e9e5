"""One timed piece of work in a fresh process, for speed.py: python cases.py NAME [NUMBER].

Imports are inside the functions, since they count. The last line printed is the figures, as JSON.
"""

import json
import resource
import sys
import time

from common import TOD, best_time, elephant_model, fly_model, muskox_model, unit


def timed(work):
    began = time.perf_counter()
    result = work()
    return result, time.perf_counter() - began


def described(fit, seconds):
    assert fit.converged
    size = sum(values.size for values in fit.estimates.values())
    return {"fit": seconds, "rounds": len(fit.trace), "coefficients": size}


def fitted(model, data, **options):
    fit, seconds = timed(lambda: model.fit(data, progress=False, **options))
    return fit, described(fit, seconds) | {"rows": len(data), "reml": fit.reml}


def product(rows, coefficients):
    """In a process of its own, as a child's peak memory starts from its parent's."""
    return {"G": unit(rows, coefficients)}


def elephant():
    import numpyro_tpsmooth as tps

    return fitted(elephant_model(), tps.datasets.elephant())[1]


def elephant_again():
    import jax
    import numpy as np

    import numpyro_tpsmooth as tps

    data, model = tps.datasets.elephant(), elephant_model()
    fit = model.fit(data)
    second = best_time(lambda: model.fit(data), 3)
    hessian = best_time(lambda: fit._objective.information(fit._estimate.record.vector), 15)
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append("backend_compile" in event)
    )
    days = np.random.default_rng(0).integers(len(data) // 12, size=990)
    model.fit(data.iloc[(12 * days[:, None] + np.arange(12)).ravel()])
    resampled = sum(compiled)
    jax.jit(lambda x: x + 1)(1.0)
    assert sum(compiled) > resampled, "the listener must see a compilation"
    return {"second": second, "hessian": hessian, "compiled": resampled}


def elephant_stays(longest=12, k=5):
    from dataclasses import replace

    import numpyro_tpsmooth as tps

    formula = f's(dwell()) + {TOD} + ti(dwell(), tod, bs=c("cr", "cc"), k=c(5, {k}))'
    model = replace(elephant_model(), transitions=formula, max_dwell=longest)
    return fitted(model, tps.datasets.elephant())[1]


def hand_written():
    import hand_written

    import numpyro_tpsmooth as tps

    return described(*timed(lambda: hand_written.fit(tps.datasets.elephant(), progress=False)))


def semi_markov():
    import semi_markov

    import numpyro_tpsmooth as tps

    data = tps.datasets.muskox()
    return described(*timed(lambda: semi_markov.fit(data, "constant", progress=False)))


def wild_flies():
    import numpyro_tpsmooth as tps

    return fitted(fly_model(), tps.datasets.fruit_flies("wild"))[1]


def muskox(times=1):
    import numpy as np
    import simulations

    data, simulating = timed(lambda: simulations.muskox(214_213 * times, 19 * times))
    fit, figures = fitted(muskox_model(), data)
    began, where = time.perf_counter(), data[:: 100 * times]
    bands = fit.predict("transitions", where, level=None).query("from_state == 2 & to_state == 1")
    odds = np.exp(simulations.muskox_logit(where["x"], where["y"], where["tday"])).to_numpy()
    truth = odds / (1 + np.exp(-2.5) + odds)
    error = np.sqrt(np.mean((bands["estimate"].to_numpy() - truth) ** 2)) / truth.std()
    return figures | {"error": error, "aside": simulating + time.perf_counter() - began}


def on_devices(count):
    import jax
    import simulations

    jax.config.update("jax_num_cpu_devices", count)
    return fitted(muskox_model(), simulations.muskox(), devices=jax.local_devices())[1]


def in_processes(count, port, index):
    import jax
    import simulations

    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, count, index, coordinator_bind_address=address)
    data = simulations.muskox()
    own = data[data["animal"] * count // data["animal"].nunique() == index]
    return _with_first_bands(own, distributed=True)


def in_one_process():
    import simulations

    return _with_first_bands(simulations.muskox())


def _with_first_bands(data, **options):
    """They need the lambdas' covariance, which a distributed fit has worked out already."""
    fit, figures = fitted(muskox_model(), data, **options)
    return figures | {"bands": timed(lambda: fit.predict("transitions", data[:100]))[1]}


def flies(count):
    import simulations

    return fitted(fly_model(count), simulations.fruit_flies(count))[1]


def _rhythm(count, lengths):
    import simulations

    import numpyro_tpsmooth as tps

    formula, options = 's(hour, bs="cc", k=6)', {"track": "track", "tie": "transitions"}
    model = tps.HMM(count, {"y": tps.Normal()}, formula, knots={"hour": (0, 24)}, **options)
    return model, simulations.normal_series(lengths, count)


def states(count):
    return fitted(*_rhythm(count, [20_000]))[1]


def tracks():
    shapes = {"one": [100_000], "short": [20] * 5000, "mixed": [50_000] + [20] * 2500}
    problems = {name: _rhythm(2, lengths) for name, lengths in shapes.items()}
    runs = [(name, fitted(*problems[name])[1]) for name in list(problems) * 4]
    return {
        shape: min(run["fit"] / run["rounds"] for name, run in runs if name == shape)
        for shape in shapes
    }


def many_states(library, rows=100_000, count=30):
    """hmmlearn starts near the truth, and stops once a step gains less than 1e-3."""
    import numpy as np
    import simulations

    y = simulations.constant_chain(rows, count)
    if library == "hmmlearn":
        from hmmlearn.hmm import GaussianHMM

        model = GaussianHMM(count, n_iter=500, tol=1e-3, init_params="", implementation="scaling")
        model.startprob_ = np.full(count, 1 / count)
        model.transmat_ = 0.7 * np.eye(count) + 0.3 / count
        model.means_, model.covars_ = 3.0 * np.arange(count)[:, None] + 0.3, np.ones((count, 1))
        value, seconds = timed(lambda: model.fit(y).score(y))
        return {"fit": seconds, "log_likelihood": value}
    import numpyro_tpsmooth as tps

    fit, figures = fitted(tps.HMM(count, {"y": tps.Normal()}), y)
    return figures | {"log_likelihood": fit.log_likelihood}


def animals(count):
    import simulations

    import numpyro_tpsmooth as tps

    formula = 's(hour, bs="cc", k=6) + s(track, bs="re") + ti(track, hour, bs=c("re", "cc"), k=6)'
    options = {"knots": {"hour": (0, 24)}, "track": "track", "tie": "transitions"}
    model = tps.HMM(2, {"y": tps.Normal()}, formula, **options)
    return fitted(model, simulations.animals(count))[1]


def plain(peer):
    import peers

    fit = getattr(peers, peer)
    series = peers.series()
    (log_likelihood, cold), warm = timed(lambda: fit(series)), best_time(lambda: fit(series), 2)
    return {"cold": cold, "warm": warm, "log_likelihood": float(log_likelihood)}


if __name__ == "__main__":
    figures = globals()[sys.argv[1]](*(int(x) if x.isdigit() else x for x in sys.argv[2:]))
    print(json.dumps(figures | {"GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}))
