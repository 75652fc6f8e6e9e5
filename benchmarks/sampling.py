"""The sampler's speed: `fit.sample()` with its defaults, with compiling and warm-up.

Usage: python benchmarks/sampling.py [part ...]

The parts are elephant, lambdas, hand_written, flies, peers and gradients, which take about ten
minutes together, and muskox, which takes twenty and runs only if it is named. Each runs in
a process of its own.
"""

import resource
import subprocess
import sys
import time
import warnings

import jax
import numpy as np
import simulations
from common import TOD, best_time, elephant_model, fly_model, muskox_model, report, unit

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.posterior.arviz_adapter import mixing

CHAINS, WARMUP, DRAWS = 4, 1000, 1000


def ours(name, fit, must=None, aim=None, least=400, **options):
    """Gives the least effective draws a second."""
    began = time.perf_counter()
    posterior = fit.sample(progress=False, **options)
    seconds, stats = time.perf_counter() - began, posterior.sample_stats
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    draws = fit._draws(posterior).reshape(CHAINS, DRAWS, -1)
    g = unit(fit._rows, draws.shape[-1])
    if "lambdas" in options:
        draws = np.dstack([draws, posterior.posterior["lambdas"].values])
    r_hat, effective = mixing(draws)
    report(f"{name}: time", seconds, unit="s")
    report(f"{name}: time, at {1e3 * g:.3g} ms a G", seconds / g, must, aim, unit="G")
    report(f"{name}: largest R-hat", r_hat.max(), must=1.01)
    report(f"{name}: least bulk effective size", effective.min(), must=least, higher=True)
    report(f"{name}: divergences", int(stats["diverging"].sum()), must=0)
    report(f"{name}: gradients for each draw", float(stats["n_steps"].mean()))
    report(f"{name}: peak memory", memory, unit="GB")
    return effective.min() / seconds


def _elephant(*formula):
    return elephant_model(*formula).fit(tps.datasets.elephant(), progress=False)


def elephant():
    ours("elephant", _elephant(), 1200, 600, least=1000)


def lambdas():
    ours("elephant, lambdas sampled", _elephant(), 3000, 1200, lambdas="sample")


def hand_written():
    from hand_written import fit

    ours("elephant, hand-written", fit(tps.datasets.elephant(), progress=False), least=1000)


def flies():
    ours("flies", fly_model().fit(tps.datasets.fruit_flies("wild"), progress=False), 200, 80)


def muskox():
    ours("muskox size", muskox_model().fit(simulations.muskox(), progress=False), 2000, 600)


def default_nuts(potential, start, key):
    from numpyro.infer import MCMC, NUTS

    mcmc = MCMC(
        NUTS(potential_fn=potential), num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False
    )
    mcmc.run(key, init_params=start, extra_fields=["num_steps"])
    return mcmc.get_samples(), mcmc.get_extra_fields()["num_steps"]


def blackjax_nuts(potential, start, key):
    """With a dense mass matrix, which is the best that it offers for so few coefficients."""
    import blackjax

    def log_density(vector):
        return -potential(vector)

    def step(state, key):
        state, info = kernel.step(key, state)
        return state, (state.position, info.num_integration_steps)

    warmup = blackjax.window_adaptation(blackjax.nuts, log_density, is_mass_matrix_diagonal=False)
    keys = jax.random.split(key, DRAWS + 1)
    (state, parameters), _ = warmup.run(keys[0], start, WARMUP)
    kernel = blackjax.nuts(log_density, **parameters)
    return jax.lax.scan(step, state, keys[1:])[1]


def peers():
    """On the elephant's daily rhythm alone, so that all finish. Each peer has our own density,
    starts at the mode and runs one chain, and is credited with a chain on every core."""
    from numpyro_tpsmooth.runtime.threads import cores

    fit = _elephant(TOD)
    rate = ours("daily rhythm", fit)
    report("daily rhythm: least effective draws a second", rate)

    def potential(vector):
        run = fit._density.evaluate(vector, fit.lambdas.to_numpy())
        return -(run.log_likelihood + run.log_prior + run.log_smoothing_prior)

    for name, sampler in [("NumPyro's default NUTS", default_nuts), ("blackjax", blackjax_nuts)]:
        began = time.perf_counter()
        with jax.enable_x64(True):
            draws, steps = jax.device_get(sampler(potential, fit._coefficients, jax.random.key(0)))
        seconds = time.perf_counter() - began
        theirs = min(cores(), CHAINS) * mixing(draws[None])[1].min() / seconds
        report(f"{name}: time for one chain", seconds, unit="s")
        report(f"{name}: gradients for each draw", steps.mean())
        report(f"{name}: least effective draws a second", theirs)
        report(f"{name}: ours over that", rate / theirs)


def gradients():
    """Of `hmm_factor` in its three arrays, by the number of states, beside dynamax's filter."""
    from numpyro.infer.util import log_density

    try:
        from dynamax.hidden_markov_model import hmm_filter
    except ImportError:
        print("dynamax is not installed, so the gradients are not compared.")
        return

    rng, rows = np.random.default_rng(0), 12_000
    functions = [
        lambda arrays: log_density(tps.hmm_factor, ("y", *arrays), {}, {})[0],
        lambda arrays: hmm_filter(arrays[0], arrays[1][1:], arrays[2]).marginal_loglik,
    ]
    compiled = [jax.jit(jax.value_and_grad(function)) for function in functions]
    for states in (2, 3, 4, 6):
        probs = rng.dirichlet(np.ones(states), (rows, states))
        with jax.enable_x64(True):
            arrays = jax.device_put([probs[0, 0], probs, rng.normal(size=(rows, states))])
            for a, b in zip(*(jax.tree.leaves(f(arrays)) for f in compiled), strict=True):
                np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-9)
            own, theirs = (
                best_time(lambda f=f, x=arrays: jax.block_until_ready(f(x)), 20) for f in compiled
            )
        report(f"{states} states: one gradient through hmm_factor", own * 1e3, unit="ms")
        report(f"{states} states: over dynamax's hmm_filter", own / theirs)


if __name__ == "__main__":
    parts = sys.argv[1:] or ["elephant", "lambdas", "hand_written", "flies", "peers", "gradients"]
    if len(parts) == 1:
        warnings.simplefilter("ignore", tps.ModelWarning)
        globals()[parts[0]]()
    else:
        for part in parts:
            subprocess.run([sys.executable, __file__, part], check=True)
