"""Random models with data drawn from them: any family, with any kind of term, anywhere."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy.linalg import expm
from scipy.signal import lfilter
from scipy.special import expit, softmax

import numpyro_tpsmooth as tps


class Kind(NamedTuple):
    """A family, in terms of a location and a log spread that are both near zero."""

    family: Callable
    """From the formulas of the location and of the spread."""
    draw: Callable
    distance: float
    """Between neighbouring states' locations: about three standard deviations."""
    most: float = np.inf
    """The largest effect that the link leaves visible."""
    has_spread: bool = True
    additive: bool = False


def _gamma(rng, at, spread):
    cv = 0.35 * np.exp(spread / 2)
    return rng.gamma(cv**-2, np.exp(at) * cv**2)


def _beta(rng, at, spread):
    precision, mean = 60 * np.exp(-spread), expit(at)
    return np.clip(rng.beta(precision * mean, precision * (1 - mean)), 1e-9, 1 - 1e-9)


def _wrapped(angles):
    return np.angle(np.exp(1j * angles))


def _wrapped_cauchy(rng, at, spread):
    return _wrapped(at - np.log(expit(1.7 - spread)) * rng.standard_cauchy(len(at)))


def _negative_binomial(rng, at, spread):
    dispersion = 0.08 * np.exp(spread)
    return rng.poisson(rng.gamma(1 / dispersion, 20 * np.exp(at) * dispersion))


def _positive_counts(rng, at, _):
    mean = 10 * np.exp(at)
    return 1 + rng.poisson(mean + np.log1p(rng.random(len(at)) * np.expm1(-mean)))


def _labels(rng, at, _):
    probs = softmax(np.outer(at, [0, 1, -1]) + np.array([1, 0, 0]), axis=1)
    return np.array(list("abc"))[(rng.random((len(at), 1)) > probs.cumsum(axis=1)[:, :2]).sum(1)]


def _pair(rng, at, spread):
    noise = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], len(at))
    return np.outer(at, [1, -0.5]) + np.exp(spread)[:, None] * noise


def _shares(rng, at, _):
    parts = rng.gamma(20 * np.exp(np.outer(at, [0.5, 0, -0.5])))
    return parts / parts.sum(axis=1, keepdims=True)


def _inverse_gamma(mean, excess):
    return dist.InverseGamma(1 + excess, mean * excess)


def _inverse_gamma_draws(rng, at, spread):
    excess = 8 * np.exp(-spread)
    return np.exp(at) * excess / rng.gamma(1 + excess)


def _additive(family, noise, distance=3.0):
    def draw(rng, at, spread):
        return at + np.exp(spread) * noise(rng, len(at))

    return Kind(family, draw, distance, additive=True)


def _both(location, spread):
    """A gamma law's standard deviation follows its mean."""
    return " + ".join(formula for formula in (location, spread) if formula) or None


Gumbel = tps.family(dist.Gumbel, loc="identity", scale="log")
Cauchy = tps.family(dist.Cauchy, loc="identity", scale="log")
InverseGamma = tps.family(_inverse_gamma, name="InverseGamma", mean="log", excess="log")

KINDS = {
    "Normal": _additive(tps.Normal, lambda rng, n: rng.normal(size=n)),
    "StudentT": _additive(tps.StudentT, lambda rng, n: rng.standard_t(4, n), 3.6),
    "Gumbel": _additive(lambda a, b: Gumbel(loc=a, scale=b), lambda rng, n: rng.gumbel(size=n), 4),
    "Cauchy": _additive(
        lambda a, b: Cauchy(loc=a, scale=b), lambda rng, n: rng.standard_cauchy(n), 6
    ),
    "Gamma": Kind(lambda a, b: tps.Gamma(a, _both(a, b)), _gamma, 1.1, 2.5),
    "InverseGamma": Kind(lambda a, b: InverseGamma(mean=a, excess=b), _inverse_gamma_draws, 1.1),
    "LogNormal": Kind(tps.LogNormal, lambda rng, a, b: rng.lognormal(a, 0.4 * np.exp(b)), 1.2),
    "Weibull": Kind(
        lambda a, b: tps.Weibull(b, a),
        lambda rng, a, b: np.exp(a) * rng.weibull(3 * np.exp(-b)),
        1.2,
    ),
    "Exponential": Kind(
        lambda a, _: tps.Exponential(a), lambda rng, a, _: rng.exponential(np.exp(a)), 2.2, 4, False
    ),
    "Beta": Kind(tps.Beta, _beta, 0.9, 1.2),
    "VonMises": Kind(
        tps.VonMises, lambda rng, a, b: _wrapped(rng.vonmises(a, 9 * np.exp(-b))), 1.1, 2.5
    ),
    "WrappedCauchy": Kind(tps.WrappedCauchy, _wrapped_cauchy, 1.1, 2.5),
    "Poisson": Kind(
        lambda a, _: tps.Poisson(a), lambda rng, a, _: rng.poisson(12 * np.exp(a)), 0.9, 2, False
    ),
    "NegativeBinomial": Kind(tps.NegativeBinomial, _negative_binomial, 1.2, 2),
    "Bernoulli": Kind(
        lambda a, _: tps.Bernoulli(a), lambda rng, a, _: rng.binomial(1, expit(a)), 3, 1.5, False
    ),
    "Binomial": Kind(
        lambda a, _: tps.Binomial(prob=a, trials=30),
        lambda rng, a, _: rng.binomial(30, expit(a)),
        1.2,
        1.5,
        False,
    ),
    "Categorical": Kind(lambda a, _: tps.Categorical(a), _labels, 2.5, 1.2, False),
    "MultivariateNormal": Kind(tps.MultivariateNormal, _pair, 2.5),
    "Dirichlet": Kind(lambda a, _: tps.Dirichlet(a), _shares, 1.0, 1.5, False),
    "ZeroInflated": Kind(
        lambda a, _: tps.ZeroInflated(tps.Poisson(a)),
        lambda rng, a, _: rng.poisson(15 * np.exp(a)) * (rng.random(len(a)) > 0.2),
        0.9,
        1.2,
        False,
    ),
    "ZeroTruncated": Kind(
        lambda a, _: tps.ZeroTruncated(tps.Poisson(a)), _positive_counts, 1.0, 1.5, False
    ),
    "SplineDensity": Kind(
        lambda *_: tps.SplineDensity(k=15), lambda rng, a, _: rng.gumbel(a), 4, 0, False
    ),
}
COLUMNS = {"MultivariateNormal": ("y", "y2"), "Dirichlet": ("y", "y2", "y3")}
FEW_VALUES = ("Bernoulli", "Categorical")
"""These can't tell more than two states apart by themselves."""


def _curve(rng, u):
    return np.sin(np.pi * (rng.uniform(1, 3) * u + rng.uniform(0, 2)))


def _by_level(rng, codes):
    return rng.normal(size=codes.max() + 1)[codes]


def _random_curves(rng, d):
    phase = np.pi * d.hour / 12
    return _by_level(rng, d.id) * np.sin(phase) + _by_level(rng, d.id) * np.cos(phase)


TERMS = {
    "offset": ("offset({offset})", lambda rng, d: _by_level(rng, d.id) + d.x),
    "line": ("x", lambda rng, d: rng.normal() * d.x),
    "factor": ("factor(habitat)", lambda rng, d: _by_level(rng, d.habitat)),
    "fixed intercepts": ("factor(id)", lambda rng, d: _by_level(rng, d.id)),
    "smooth": ("s(x, k=8)", lambda rng, d: _curve(rng, d.x)),
    "trend": ('s(day, bs="cr", k=8)', lambda rng, d: _curve(rng, d.day)),
    "cycle": (
        's(hour, bs="cc", k=6)',
        lambda rng, d: np.sin(np.pi * d.hour / 12 + 7 * rng.random()),
    ),
    "tensor": ("te(x, z, k=4)", lambda rng, d: _curve(rng, d.x / 2) * _curve(rng, d.z / 2)),
    "random intercepts": ('s(id, bs="re")', lambda rng, d: _by_level(rng, d.id)),
    "random slopes": ('s(id, w, bs="re")', lambda rng, d: _by_level(rng, d.id) * d.w),
    "random curves": ('s(hour, id, bs="fs", xt="cc", k=5)', _random_curves),
    "lag": ("lag(w)", lambda rng, d: rng.normal() * d.groupby("id").w.shift().fillna(0)),
}
_UNCENTRED = ("random slopes", "random curves")


class Problem(NamedTuple):
    description: str
    arguments: dict
    """For `tps.HMM`."""
    table: pd.DataFrame
    """With the true states in the column "state"."""


def _covariates(rng, states):
    tracks = int(rng.integers(6, 13))
    rows = int(rng.integers(250, 450)) * max(states, 2) // tracks * tracks
    t = np.arange(rows)
    table = {"id": t // (rows // tracks), "hour": t % 24, "day": t / rows}
    table |= {
        "x": rng.random(rows),
        "w": rng.normal(size=rows),
        "habitat": rng.integers(4, size=rows),
    }
    drifting = lfilter([1], [1, -0.95], rng.normal(size=rows))
    return pd.DataFrame(table | {"z": (drifting - drifting.min()) / np.ptp(drifting)})


def _effects(rng, table, names, size, count, place):
    """A formula, and its true effects on `count` predictors, each term's of about `size`."""
    texts, total, notes = [], np.zeros((count, len(table))), []
    for name in names:
        text, make = TERMS[name]
        own = np.array([np.asarray(make(rng, table), float) for _ in range(count + 1)])
        own -= own.mean(axis=1, keepdims=True) * (name not in _UNCENTRED)
        own *= size / own.std(axis=1, keepdims=True)
        how = "same" if name == "offset" else rng.choice(["shared", "same", "alike", "unlike"])
        weight = {"alike": 0.3, "unlike": 1.0}.get(how, 0.0)
        total += np.sqrt(1 - weight**2) * own[-1] + weight * own[:-1]
        if name == "offset":  # The intercept has to undo its level.
            table[f"{place}_offset"] = own[-1] + 9
        text = text.format(offset=f"{place}_offset")
        texts.append(f"shared({text})" if how == "shared" else text)
        notes.append(f"{name} ({how})")
    return (
        " + ".join(texts) or None,
        total,
        [f"{place} {size:.1f}: {', '.join(notes)}"] * bool(notes),
    )


def _path(rng, table, states, effects, continuous):
    shares = rng.dirichlet(np.full(states, 6.0))
    odds = rng.uniform(0.1, 0.35) * shares * rng.uniform(0.6, 1.6, (states, states))
    moves = np.zeros((len(table), states, states))
    off = ~np.eye(states, dtype=bool)
    moves[:, off] = odds[off] * np.exp(effects.T)
    if continuous:
        gaps = rng.gamma(2, 0.5, len(table))
        table["time"] = gaps.cumsum()
        gamma = expm((moves - np.eye(states) * moves.sum(2, keepdims=True)) * gaps[:, None, None])
    else:
        gamma = (moves + np.eye(states)) / (1 + moves.sum(axis=2, keepdims=True))
    path, first = [], np.diff(table.id, prepend=-1) != 0
    for t, uniform in enumerate(rng.random(len(table))):
        law = shares if first[t] else gamma[t, path[-1]]
        path.append(int((uniform > law.cumsum()[:-1]).sum()))
    return np.array(path)


def _some_terms(rng, without=()):
    """One or two, that don't share a covariate in a way that makes them aliases."""
    names = [name for name in TERMS if name not in without]
    chosen = list(rng.choice(names, 1 + (rng.random() < 0.3), replace=False))
    rivals = [{"line", "smooth", "tensor"}, {"fixed intercepts", "random intercepts", "trend"}]
    return chosen[:1] if any(set(chosen) <= group for group in rivals) else chosen


def problem(seed):
    """The families come in turn, and all else at random."""
    rng = np.random.default_rng([seed, 12])
    name = [*KINDS, "Normal", "Gamma", "Poisson"][seed % (len(KINDS) + 3)]
    kind, states = KINDS[name], int(rng.choice([1, 2, 3, 4], p=[0.1, 0.45, 0.3, 0.15]))
    states = min(states, 2) if name == "SplineDensity" else states  # More are not identified.
    table = _covariates(rng, states)
    rows, continuous = np.arange(len(table)), states > 1 and rng.random() < 0.2
    in_mean = _some_terms(rng) if kind.most and (states == 1 or rng.random() < 0.8) else []
    # A gamma law's spread takes its mean's terms.
    free = kind.has_spread and rng.random() < 0.3 and not (name == "Gamma" and in_mean)
    in_spread = _some_terms(rng)[:1] if free else []
    moving = states > 1 and rng.random() < (0.3 if in_mean or in_spread else 1)
    in_moves = _some_terms(rng, ["fixed intercepts"])[:1] if moving else []
    # One offset can't serve columns that move in different directions.
    in_mean = [x for x in in_mean if x != "offset" or name not in (*COLUMNS, "Categorical")]

    distance = kind.distance * rng.uniform(0.75, 1.25)
    size = min(distance * np.exp(rng.uniform(np.log(0.2), np.log(3))), kind.most)
    mean, shifts, notes = _effects(rng, table, in_mean, size, states, "mean")
    spread, factors, more = _effects(rng, table, in_spread, rng.uniform(0.1, 0.6), states, "spread")
    count = states * (states - 1)
    moves, logits, last = _effects(rng, table, in_moves, rng.uniform(0.3, 1.2), count, "moves")
    table["state"] = path = _path(rng, table, states, logits, continuous)
    location = distance * (path - (states - 1) / 2) + shifts[path, rows]
    values = kind.draw(rng, location, rng.normal(0, 0.2, states)[path] + factors[path, rows])
    if kind.additive and "lag" in in_mean and name != "Cauchy":
        mean, memory = f"{mean} + lag(y)", rng.uniform(0.3, 0.9)
        values = lfilter([1], [1, -memory], values.reshape(table.id.nunique(), -1)).ravel()
    key = COLUMNS.get(name, "y")
    table[list(key) if name in COLUMNS else key] = values
    observations = {key: kind.family(mean, spread)}
    if (name in FEW_VALUES and states > 2) or rng.random() < 0.2:
        table["count"] = rng.poisson(rng.permutation(1.5 * np.arange(1, states + 1) ** 1.5)[path])
        observations["count"] = tps.Poisson()
    if rng.random() < 0.2 and name not in COLUMNS:
        table["y"] = table["y"].mask(rng.random(len(table)) < 0.08)

    arguments = {"states": states, "observations": observations, "transitions": moves or "1"}
    arguments |= {"track": "id", "knots": {"hour": (0, 24)}, "time": "time" if continuous else None}
    arguments["tie"] = "transitions" if states > 2 else None
    said = [f"{name}, {states} states{' in continuous time' * continuous}", *notes, *more, *last]
    return Problem("; ".join(said), arguments, table)
