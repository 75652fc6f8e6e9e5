"""Random models with ties or biased walks, and data drawn from them, for `starts.py`."""

from itertools import permutations, product

import numpy as np
from random_models import KINDS, Problem, _covariates, _effects, _path, _some_terms
from scipy.special import expit

import numpyro_tpsmooth as tps

_TIEABLE = ("Normal", "LogNormal", "Weibull", "Beta", "VonMises", "Poisson", "NegativeBinomial")
_COMMON = {"track": "id", "knots": {"hour": (0, 24)}}


def _tied(key, terms="1"):
    return f'shared({terms}, id="{key}")'


def _variable(rng, table, name, classes, path):
    """Adds a column. States of one class share its distribution, with any terms in it."""
    family = rng.choice(_TIEABLE)
    kind, count, own = KINDS[family], max(classes) + 1, np.take(classes, path)
    distance = kind.distance * rng.uniform(0.75, 1.25)
    names = _some_terms(rng, ["offset", "fixed intercepts"])[:1] * (rng.random() < 0.4)
    size = min(distance * rng.uniform(0.2, 1), kind.most)
    terms, shifts, notes = _effects(rng, table, names, size, count, name)
    location = distance * (own - (count - 1) / 2) + shifts[own, np.arange(len(table))]
    table[name] = kind.draw(rng, location, rng.normal(0, 0.2, count)[own])
    means = [_tied(f"{name}{k}") for k in classes]
    if terms:
        keys = ["" if terms.startswith("shared") else k for k in classes]
        means = [
            f"{x} + {_tied(f'{name} term{k}', terms)}" for x, k in zip(means, keys, strict=True)
        ]
    return kind.family(means, [_tied(f"{name} spread{k}") for k in classes]), [family, *notes]


def _walk(rng, table, gamma, initial):
    path = []
    for first in np.diff(table.id, prepend=-1) != 0:
        path.append(rng.choice(len(gamma), p=initial if first else gamma[path[-1]]))
    table["state"] = path
    return np.array(path)


def _switching(logits):
    """Of two states."""
    leave = expit(logits)
    return np.array([[1 - leave[0], leave[0]], [leave[1], 1 - leave[1]]])


def _second_order(rng):
    base = int(rng.choice([2, 3], p=[0.75, 0.25]))
    table, pairs = _covariates(rng, base**2), list(product(range(base), repeat=2))
    gamma = np.zeros((base**2,) * 2)
    for i, (_, now) in enumerate(pairs):
        odds = np.where(np.arange(base) == now, 1, rng.uniform(0.1, 0.8, base) / (base - 1))
        gamma[i, base * now : base * now + base] = odds / odds.sum()
    initial = [base**-2.0] * base**2
    family, notes = _variable(
        rng, table, "y", [now for _, now in pairs], _walk(rng, table, gamma, initial)
    )
    forbidden = [tuple(pair) for pair in np.argwhere(gamma == 0).tolist()]
    arguments = {"observations": {"y": family}, "forbidden": forbidden, "initial": initial}
    return table, {"states": base**2} | arguments, notes


def _coupled(rng):
    table, pairs = _covariates(rng, 4), list(product((0, 1), repeat=2))
    logits = rng.uniform(-2.5, -0.7, (2, 2, 2))
    gamma = [np.kron(_switching(logits[0, :, b])[a], _switching(logits[1, a])[b]) for a, b in pairs]
    path = _walk(rng, table, gamma, [0.25] * 4)
    (y, notes), (v, more) = (
        _variable(rng, table, name, [pair[k] for pair in pairs], path)
        for k, name in enumerate("yv")
    )
    moves = {
        (i, j): " + ".join(_tied(f"{i} {k}") for k in (0, 1) if pairs[i][k] != pairs[j][k])
        for i, j in permutations(range(4), 2)
    }
    return (
        table,
        {"states": 4, "observations": {"y": y, "v": v}, "transitions": moves},
        notes + more,
    )


def _mixture(rng):
    table = _covariates(rng, 4)
    table["id"] = np.arange(len(table)) // 40
    gamma = np.zeros((4, 4))
    gamma[:2, :2] = _switching(rng.uniform(-3, -2, 2))
    gamma[2:, 2:] = _switching(rng.uniform(-1.2, 0, 2))
    family, notes = _variable(rng, table, "y", [0, 1, 0, 1], _walk(rng, table, gamma, [0.25] * 4))
    forbidden = [tuple(pair) for pair in np.argwhere(gamma == 0).tolist()]
    arguments = {"observations": {"y": family}, "forbidden": forbidden, "initial": "estimated"}
    return table, {"states": 4} | arguments, notes


def _chosen_states(rng):
    """Two states differ in one variable alone, and a term is on some of the moves."""
    states = int(rng.integers(3, 5))
    table, pairs = _covariates(rng, states), list(permutations(range(states), 2))
    names = _some_terms(rng, ["offset", "fixed intercepts"])[:1]
    terms, logits, notes = _effects(rng, table, names, rng.uniform(0.3, 1.2), 1, "moves")
    chosen = rng.permutation(len(pairs)) < rng.integers(2, len(pairs))
    continuous = rng.random() < 0.2
    table["state"] = path = _path(rng, table, states, chosen[:, None] * logits, continuous)
    # The moves are named by the states' order, so the means must rise.
    observations, alike = {}, np.sort([rng.integers(states - 1), *range(states - 1)])
    for name, classes in {"y": alike.tolist(), "v": list(range(states))}.items():
        observations[name], more = _variable(rng, table, name, classes, path)
        notes += more
    moves = {pair: _tied("moves", terms) for pair, on in zip(pairs, chosen, strict=True) if on}
    arguments = {"observations": observations, "transitions": moves}
    return table, {"states": states, "time": "time" if continuous else None} | arguments, notes


def tied_problem(seed):
    make = (_chosen_states, _coupled, _mixture, _second_order)[seed % 4]
    table, arguments, notes = make(np.random.default_rng([seed, 13]))
    return Problem("; ".join([make.__name__[1:], *notes]), _COMMON | arguments, table)


def biased_problem(seed):
    """Some states are drawn to, or driven from, one or two angles. Steps may tell them apart."""
    rng = np.random.default_rng([seed, 14])
    name, states = ("VonMises", "WrappedCauchy")[seed % 2], int(rng.integers(1, 4))
    table = _covariates(rng, states)
    rows = np.arange(len(table))
    table["state"] = path = _path(rng, table, states, np.zeros((states**2 - states, 1)), False)
    pull, calls, notes = np.ones((states, len(table)), complex), [[] for _ in range(states)], []
    for angle in ("nest", "wind")[: rng.integers(1, 3)]:
        table[angle] = rng.vonmises(0, rng.uniform(0, 1), len(table))
        biased = rng.permutation(states) < rng.integers(1, states + 1)
        strength = rng.uniform(0.4, 3, (states, 1)) * rng.choice([1, 1, -1], (states, 1))
        names = [rng.choice(["line", "smooth", "random intercepts"])] * (rng.random() < 0.5)
        term, changes, more = _effects(rng, table, names, 0.3, states, angle)
        pull += biased[:, None] * strength * (1 + changes) * np.exp(1j * table[angle].to_numpy())
        own = [f"toward({angle})"]
        if term:
            own.append(f"toward({angle}, strength={term.removeprefix('shared')})")
        calls = [x + own * bool(on) for x, on in zip(calls, biased, strict=True)]
        notes += [f"{angle} in {biased.sum()}", *more]
    spread = rng.uniform(0, 1.2, states)[path]
    table["y"] = KINDS[name].draw(rng, np.angle(pull[path, rows]), spread)
    observations = {"y": KINDS[name].family([" + ".join(x) or 0 for x in calls], None)}
    if states > 2 or rng.random() < 0.6:
        table["step"] = KINDS["Gamma"].draw(rng, rng.uniform(0.5, 1.1) * path, 0 * path)
        observations = {"step": tps.Gamma()} | observations
    arguments = {"states": states, "observations": observations}
    return Problem("; ".join([f"{name}, {states} states", *notes]), _COMMON | arguments, table)
