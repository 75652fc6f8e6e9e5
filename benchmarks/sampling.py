"""The sampler's speed on the elephant's tensor model.

Usage: python benchmarks/sampling.py [seconds allowed to NumPyro's default NUTS]

The comparison of gradients needs `pip install dynamax`.
"""

import sys
import time

import jax
import numpy as np
from common import best_time, elephant_model, report, unit
from numpyro.infer import NUTS
from numpyro.infer.util import log_density

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.posterior.arviz_adapter import mixing

CAP = 90.0
WARMUP = DRAWS = 1000


def whitened_nuts(fit, g):
    """Least effective draws per second, with default settings, from a cold start."""
    began = time.perf_counter()
    posterior = fit.sample(progress=False)
    seconds = time.perf_counter() - began
    r_hat, effective = mixing(fit._draws(posterior).reshape(4, 1000, -1))
    report("sample(): time", seconds, unit="s")
    report("sample(): time", seconds / g, must=6000, unit="G")
    report("sample(): largest R-hat", r_hat.max(), must=1.01)
    report("sample(): least bulk effective size", effective.min(), must=400, higher=True)
    report("sample(): divergences", int(posterior.sample_stats["diverging"].sum()), must=0)
    report("sample(): gradients for each draw", float(posterior.sample_stats["n_steps"].mean()))
    return effective.min() / seconds


def default_nuts(fit, cap):
    """The same for one chain of `NUTS(fit.numpyro_model)`, and whether it finished in time.

    If not, it is taken to go on at its latest pace, and to end with independent draws.
    """
    began = time.perf_counter()
    kernel = NUTS(fit.numpyro_model)
    state = kernel.init(jax.random.key(0), WARMUP, model_args=(), model_kwargs={})
    advance = jax.jit(lambda state: kernel.sample(state, (), {}))
    draws, steps, times = [], [], [0.0]
    while len(draws) < WARMUP + DRAWS and (times[-1] < cap or len(draws) < 4):
        state = advance(state)
        draws.append(np.concatenate([np.ravel(values) for values in state.z.values()]))
        steps.append(int(state.num_steps))
        times.append(time.perf_counter() - began)
    latest = min(50, len(draws) // 2)
    report(f"default NUTS: iterations done, of {WARMUP + DRAWS}", len(draws))
    report("default NUTS: gradients for each of the latest", np.mean(steps[-latest:]))
    if len(draws) == WARMUP + DRAWS:
        return mixing(np.array(draws[WARMUP:])[None])[1].min() / times[-1], True
    pace = (times[-1] - times[-1 - latest]) / latest
    return DRAWS / (times[-1] + pace * (WARMUP + DRAWS - len(draws))), False


def gradients(fit):
    """Of the log-likelihood in the initial law, the matrices and the log densities."""
    try:
        from dynamax.hidden_markov_model import hmm_filter
    except ImportError:
        print("dynamax is not installed, so the gradients are not compared.")
        return
    series = fit._binding.series
    chain = series.chain(series.predictors(fit._coefficients))
    arrays = chain.initial[:, 0], np.moveaxis(chain.gamma, -1, 0), chain.log_probs.T
    arrays = jax.device_put([np.ascontiguousarray(array) for array in arrays])
    functions = [
        lambda arrays: log_density(tps.hmm_factor, ("y", *arrays), {}, {})[0],
        lambda arrays: hmm_filter(arrays[0], arrays[1][1:], arrays[2]).marginal_loglik,
    ]
    compiled = [jax.jit(jax.value_and_grad(function)) for function in functions]
    for ours, theirs in zip(*(jax.tree.leaves(f(arrays)) for f in compiled), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)
    # In turns, so that a change in the machine's load falls on both.
    rounds = [
        [best_time(lambda f=f: jax.block_until_ready(f(arrays)), 10) for f in compiled]
        for _ in range(40)
    ]
    ours, theirs = np.median(rounds, axis=0)
    report("one gradient through hmm_factor", ours * 1e3, unit="ms")
    report("one gradient, over dynamax's hmm_filter", ours / theirs, must=0.5)


def main(cap):
    data = tps.datasets.elephant()
    fit = elephant_model().fit(data, progress=False)
    g = unit(len(data), sum(values.size for values in fit.estimates.values()))
    report("G", g * 1e3, unit="ms")
    ours = whitened_nuts(fit, g)
    with jax.enable_x64(True):
        gradients(fit)
        theirs, finished = default_nuts(fit, cap)
    name = "effective draws a second, over default NUTS" + ("" if finished else " (extrapolated)")
    report(name, ours / theirs, must=20, aim=50, higher=True)


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else CAP)
