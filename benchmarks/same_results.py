"""Shows whether a change has moved any result, or any public signature.

    PYTHONPATH=/the/old/checkout python benchmarks/same_results.py record before.json
    PYTHONPATH=. python benchmarks/same_results.py record after.json
    python benchmarks/same_results.py compare before.json after.json

It uses the public interface alone, so it runs against any commit. Names after the file's pick some
of the cases. A call that fails stops the run, but a refusal and a warning are recorded as results.
"""

import argparse
import inspect
import json
import math
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

HOUR = {"knots": {"hour": (0, 24)}}
CYCLIC = 's(hour, bs="cc", k=5)'


def simulated(states=2, rows=360):
    """Three tracks, whose transitions depend on the hour."""
    rng, hour, state = np.random.default_rng(states), np.arange(rows) % 12 * 2.0, [0]
    for wave in np.sin(np.pi * hour[1:] / 12):
        moves = rng.random() < 1 / (1 + np.exp(1.6 - wave * (-1) ** state[-1]))
        state.append((state[-1] + moves * rng.integers(1, states)) % states)
    s, x, z = np.array(state), rng.random(rows), rng.normal(size=rows)
    y = rng.normal(4.0 * s + np.sin(5 * x) + 0.3 * z, 0.7)
    table = {"id": np.arange(rows) * 3 // rows, "hour": hour, "x": x, "z": z, "s": s, "y": y}
    table["count"] = np.where(rng.random(rows) < 0.05, np.nan, rng.poisson(1 + 3 * s))
    table["time"] = np.cumsum(0.5 + x)
    table["group"] = np.array(list("abcd"))[rng.integers(4, size=rows)]
    return pd.DataFrame(table)


def families(tps, part):
    """A third of the families, as the variables of one model with known states."""
    import numpyro.distributions as dist

    table, rng = simulated(rows=240).assign(n=12), np.random.default_rng(5)
    s = table["s"].to_numpy()
    real, positive = rng.standard_t(4, len(s)) + 4 * s, rng.gamma(3, 1 + 3 * s)
    angle, share = rng.vonmises(s - 0.5, 2), rng.beta(2 + 4 * s, 4)
    counts, kept = rng.negative_binomial(3, 0.6 - 0.4 * s), rng.random(len(s)) > 0.2
    cases = {
        "student": (tps.StudentT(), real),
        "gamma": (tps.Gamma(mean="x"), positive),
        "lognormal": (tps.LogNormal(), positive),
        "weibull": (tps.Weibull(), positive),
        "exponential": (tps.Exponential(), positive),
        "vonmises": (tps.VonMises(), angle),
        "cauchy": (tps.WrappedCauchy(), angle),
        "negative": (tps.NegativeBinomial(), counts),
        "bernoulli": (tps.Bernoulli(), rng.binomial(1, share)),
        "binomial": (tps.Binomial(trials="n"), rng.binomial(12, share)),
        "beta": (tps.Beta(), share),
        "label": (tps.Categorical(), table["group"]),
        "inflated": (tps.ZeroInflated(tps.Gamma()), positive * kept),
        "truncated": (tps.ZeroTruncated(tps.Poisson()), counts + 1),
        "spline": (tps.SplineDensity(k=12), table["y"]),
        "own": (tps.family(dist.Gumbel, loc="identity", scale="log")(), np.log(positive)),
        ("u", "v"): (tps.MultivariateNormal(), np.c_[real, table["y"]]),
        ("a", "b", "c"): (tps.Dirichlet(), rng.dirichlet([2, 3, 4], len(s))),
    }
    chosen = dict(list(cases.items())[part::3])
    for key, (_, values) in chosen.items():
        table[list(key) if isinstance(key, tuple) else key] = values
    observations = {key: family for key, (family, _) in chosen.items()}
    model = tps.HMM(2, observations, known_states="s", initial=[0.5, 0.5])
    return table, model.fit(table, starts=1, progress=False)


def formula_cases(tps):
    """Each gives a table and its fit."""
    import numpyro.distributions as dist

    def case(states, observations, transitions="1", fitting=None, **options):
        def run():
            table = simulated(max(states, 2))
            table["y"] -= 4.0 * table["s"] * (states == 1)
            model = tps.HMM(states, observations, transitions, **options)
            return table, model.fit(table, progress=False, **(fitting or {}))

        return run

    def gam(formula, fitting=None):
        return case(1, {"y": tps.Normal(mean=formula)}, fitting=fitting, **HOUR)

    y, tracks = {"y": tps.Normal()}, {"track": "id", **HOUR}
    priors = {"transitions": dist.Normal(-1, 2), "initial": dist.Normal(0, 1)}
    return {
        "stationary": case(2, y | {"count": tps.Poisson()}, CYCLIC, **tracks),
        "periodic": case(2, y, CYCLIC, initial=tps.Periodic(12), tie="transitions", **tracks),
        "reml": case(2, y, CYCLIC, {"method": "reml"}, **tracks),
        "estimated": case(3, y, {(0, 1): "z"}, initial="estimated", priors=priors, **tracks),
        "forbidden": case(3, y, forbidden=[(0, 2)], initial=[0.5, 0.25, 0.25]),
        "continuous_time": case(2, y, "z", time="time", track="id"),
        "autoregression": case(2, {"y": tps.Normal(mean="lag(y, 1) + shared(z)")}, track="id"),
        "given_start": case(
            2, {"y": tps.Normal(sd=[1.0, None])}, "1", {"start": {"y.mean": [4, 0]}}
        ),
        "tp_ts_cc": gam(f's(x, k=6) + s(z, bs="ts", k=4) + {CYCLIC}'),
        "cr_cs_cp": gam('s(x, bs="cr", k=6) + s(z, bs="cs", k=4) + s(hour, bs="cp", k=5)'),
        "ps_by_re": gam('s(x, bs="ps", k=6, by=group) + s(id, bs="re") + poly(z, 2)'),
        "te_select": gam("te(x, z, k=4) + group", {"select": True}),
        "ti_fs": gam('s(x, group, bs="fs", k=4) + ti(x, z, k=3) + s(z, time, k=6)'),
        **{f"families_{part}": partial(families, tps, part) for part in range(3)},
    }


def of_any_result(result, *, full):
    names = "log_likelihood reml edf aic corrected_aic bic converged lambdas boundary estimates"
    calls = {name: partial(getattr, result, name) for name in [*names.split(), "trace"]}
    if full:
        calls["laplace"] = lambda: result.laplace(10, lambda_uncertainty=True)
        calls["laplace_check"] = lambda: result.laplace_check(100)
    return calls


def of_a_fit(tps, name, table, fit):
    new, full = table.iloc[1:25], name in ("stationary", "estimated")
    summary = partial(fit.summary, check=False)
    parts = ["parameters", "transitions", "initial", "coefficients", "smooths", "lambdas"]
    calls = of_any_result(fit, full=full) | {
        "summary": lambda: {part: getattr(own, part) for own in [summary()] for part in parts},
        "summary_text": lambda: repr(summary()),
        "variance_components": fit.variance_components,
        "terms": partial(fit.predict, "terms", new),
        "observations": partial(fit.predict, "observations", new),
        "residuals": fit.residuals,
        "simulate": partial(fit.simulate, new, seed=1),
        "score": partial(fit.score, new),
    }
    if len(fit.model.states) == 1:
        return calls
    future = table.iloc[-3:].assign(time=lambda rows: rows["time"] + 10)
    calls["forecast"] = partial(fit.forecast, future, draws=4)
    if name.startswith("families"):
        return calls
    calls |= {what: partial(fit.predict, what, new) for what in ("transitions", "stationary")}
    calls |= {
        "rates": partial(fit.predict, "rates", new),
        "periodic": partial(fit.predict, "periodic", new, simultaneous=True, interval="hdi"),
        "decode": fit.decode,
        "state_probs": fit.state_probs,
        "filtered": partial(fit.state_probs, filtered=True),
        "state_paths": partial(fit.state_paths, new, draws=3),
        "occupancy": partial(fit.occupancy, by="id"),
        "dwell_times": partial(fit.dwell_times, level=0.9 if full else None),
        "predictive_check": lambda: fit.predictive_check(lambda t: t["y"].std(), draws=3).table,
        "compare": lambda: tps.compare({"one": fit, "other": fit}),
        "loaded": lambda: reloaded(tps, fit).predict("transitions", new),
    }
    if name == "stationary":
        figures = ["transitions", "periodic", "terms", "densities", "decoded", "qq", "acf", "trace"]
        calls |= {f"plot.{x}": partial(getattr(tps.plot.tables, x), fit) for x in figures}
        calls["refit"] = lambda: fit.model.fit(table.iloc[:240], start=fit).estimates
        calls["replicates"] = lambda: fit.laplace(2, posterior_predictive=True)
        calls["nuts"] = lambda: fit.sample(5, 1, warmup=10)
    return calls


def reloaded(tps, fit):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit.tps"))
        return tps.load(Path(folder, "fit.tps"))


def hand_written(tps, name):
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    table = simulated()
    design, y = tps.design(CYCLIC, table, **HOUR), table["y"].to_numpy()

    def hmm():
        gamma = tps.transition_matrix(tps.predictor("eta", design, size=2))
        mean = numpyro.sample("mean", dist.Normal(jnp.array([0, 4]), 3).to_event(1))
        log_probs = dist.Normal(mean, 1).log_prob(y[:, None])
        tps.hmm_factor("y", tps.stationary(gamma[0]), gamma, log_probs, table["id"].to_numpy())

    def semi_markov():
        differences = np.diff(np.eye(4), axis=0)
        weight = numpyro.param("weight", 1.0, constraint=dist.constraints.positive)
        prior = tps.SmoothingPrior(differences.T @ differences, weight)
        logits = numpyro.sample("logits", prior.expand([2]).to_event(1))
        gamma = tps.semi_markov_matrix(1 / (1 + jnp.exp(-logits)))
        log_probs = dist.Normal(np.repeat([0.0, 4.0], 4), 1).log_prob(y[:, None])
        tps.hmm_factor("y", tps.stationary(gamma), gamma, log_probs)

    model = {"own_hmm": hmm, "own_semi": semi_markov}[name]
    return of_any_result(tps.efs(model, progress=False), full=model is hmm)


def signatures(tps):
    """Names, order, kinds and defaults of the arguments. Annotations may change."""
    found = {}

    def visit(name, value, depth):
        if inspect.ismodule(value) or inspect.isclass(value):
            for member in getattr(value, "__all__", dir(value)) if depth else ():
                own = getattr(value, member)
                home = getattr(own, "__module__", None) or getattr(value, "__name__", "")
                listed = inspect.isclass(value) or hasattr(value, "__all__")
                if not member.startswith("_") and (listed or home == value.__name__):
                    # A class that another class holds, such as a family's law, is not public.
                    visit(f"{name}.{member}", own, 0 if inspect.isclass(value) else depth - 1)
        try:
            parameters = inspect.signature(value).parameters.values()
        except (TypeError, ValueError):
            parameters = []
        found[name] = ", ".join(
            f"{p.name}:{p.kind.name}" + ("" if p.default is p.empty else f"={p.default!r}")
            for p in parameters
            if not p.name.startswith("_")
        )

    visit("tps", tps, 3)
    return found


def plain(value):
    """As JSON holds it."""
    if hasattr(value, "posterior"):
        groups = value.children if hasattr(value, "children") else value.groups()
        value = {g: {k: x.values for k, x in value[g].data_vars.items()} for g in groups}
    if isinstance(value, pd.Series):
        value = value.to_frame()
    if isinstance(value, pd.DataFrame):
        value = {"index": value.index.tolist(), "columns": [*value]} | value.to_dict("list")
    if isinstance(value, dict):
        return {str(key): plain(x) for key, x in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(x) for x in value]
    return value if isinstance(value, int | float | None) else str(value)


def record(path, names):
    import numpyro_tpsmooth as tps

    def outcome(call):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                value = call()
            except tps.InputError as error:
                value = f"InputError: {error}"
        return value, [str(w.message) for w in caught if issubclass(w.category, tps.ModelWarning)]

    print("Recording", Path(tps.__file__).parent)
    cases = {
        name: lambda name=name, run=run: of_a_fit(tps, name, *run())
        for name, run in formula_cases(tps).items()
    } | {name: partial(hand_written, tps, name) for name in ("own_hmm", "own_semi")}
    results = {"signatures": signatures(tps)}
    for name in names or cases:
        start = time.process_time()
        calls, messages = outcome(cases[name])
        if isinstance(calls, str):
            sys.exit(f"{name}: {calls}")
        results[name] = {"warnings": messages}
        for what, call in calls.items():
            value, messages = outcome(call)
            results[name][what] = {"value": plain(value), "warnings": messages}
        print(f"{name:16} {len(calls):3} results {time.process_time() - start:5.1f} s of CPU")
    Path(path).write_text(json.dumps(results), encoding="utf-8")


def differences(old, new, where=""):
    """For each entry of `old`, its place and how far `new` is from it: infinitely, if in kind."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            yield from differences(value, new.get(key, "(absent)"), f"{where}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for one, other in zip(old, new, strict=True):
            yield from differences(one, other, where)
    elif old == new or (old != old and new != new):
        yield where, 0.0, old, new
    elif all(isinstance(x, float) and math.isfinite(x) for x in (old, new)):
        yield where, abs(old - new) / max(abs(old), abs(new), 1.0), old, new
    else:
        yield where, math.inf, old, new


def compare(before, after, tolerance):
    old, new = (json.loads(Path(path).read_text(encoding="utf-8")) for path in (before, after))
    worst, count = {}, 0
    for where, size, *values in differences(old, new):
        count += 1
        result = "/".join(where.split("/")[1:3])
        if size >= worst.get(result, [0.0])[0]:
            worst[result] = size, where, *values
    moved = [entry for entry in worst.values() if entry[0] > tolerance]
    for size, where, one, other in moved:
        print(f"{where}: {size:.1e}\n    before: {one!r:.300}\n    after:  {other!r:.300}")
    for name in sorted(new["signatures"].keys() - old["signatures"].keys()):
        print("new:", name)
    largest = max(entry[0] for entry in worst.values())
    print(f"{len(moved)} of {len(worst)} results and signatures moved by more than {tolerance:g}.")
    print(f"The largest difference among {count:,} entries is {largest:.1e}.")
    return bool(moved)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file")
    parser.add_argument("rest", nargs="*", help="the cases to record, or the later file")
    parser.add_argument(
        "--tolerance", type=float, default=1e-8, help="relative, or absolute below 1"
    )
    given = parser.parse_args()
    if given.action == "compare":
        sys.exit(compare(given.file, *given.rest, given.tolerance))
    record(given.file, given.rest)
