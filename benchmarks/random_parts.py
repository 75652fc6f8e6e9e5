"""Random models with fixed values, initial formulas or patients' visits, for `starts.py`."""

from itertools import permutations

import numpy as np
import pandas as pd
from random_models import KINDS, Problem, _covariates, _effects, _some_terms
from scipy.linalg import expm
from scipy.special import softmax

import numpyro_tpsmooth as tps

_FAMILIES = ("Normal", "Gamma", "LogNormal", "Beta", "VonMises", "Poisson", "NegativeBinomial")
_BY_TRACK = ("offset", "fixed intercepts", "random intercepts", "random slopes", "random curves")
_COMMON = {"track": "id", "knots": {"hour": (0, 24)}}


def _draw(rng, probs):
    """One position for each row of probabilities."""
    return (rng.random((len(probs), 1)) > probs.cumsum(axis=1)[:, :-1]).sum(axis=1)


def _walk(rng, table, initial, gamma):
    """`initial` and `gamma` have an entry for each row."""
    path, first = _draw(rng, initial), ~table["id"].duplicated().to_numpy()
    for t in np.flatnonzero(~first):
        path[t] = rng.choice(len(gamma[t]), p=gamma[t, path[t - 1]])
    table["state"] = path
    return path


def _matrix(rng, states):
    odds = rng.uniform(0.1, 0.35) * rng.uniform(0.6, 1.6, (states, states)) / states
    odds = np.where(np.eye(states), 1, odds)
    return odds / odds.sum(axis=1, keepdims=True)


def _measured(rng, table, states, name="y", chance=0.4):
    """Adds a column, whose mean has a term by some `chance`."""
    family, path = rng.choice(_FAMILIES), table["state"].to_numpy()
    kind, names = KINDS[family], _some_terms(rng, [*_BY_TRACK, "lag"])[:1]
    distance = kind.distance * rng.uniform(0.75, 1.25)
    size = min(distance * rng.uniform(0.2, 1), kind.most)
    mean, shifts, notes = _effects(rng, table, names * (rng.random() < chance), size, states, name)
    location = distance * (path - (states - 1) / 2) + shifts[path, np.arange(len(table))]
    table[name] = kind.draw(rng, location, rng.normal(0, 0.2, states)[path])
    return {name: kind.family(mean, None)}, [family, *notes]


def _graded(rng, table, states):
    """Adds a column that gives the state or a neighbour. Some of those errors are fixed."""
    apart = abs(np.subtract.outer(*[np.arange(states)] * 2))
    errors = (apart == 1) * rng.uniform(0.03, 0.15, apart.shape)
    entries = [
        {j: None} | {k: row[k] if rng.random() < 0.3 else None for k in np.flatnonzero(row)}
        for j, row in enumerate(errors)
    ]
    table["grade"] = _draw(rng, (errors + np.diag(1 - errors.sum(axis=1)))[table["state"]])
    return entries


def _short_tracks(rng, rows, length):
    table = pd.concat([_covariates(rng, 2) for _ in range(rows // 450 + 1)], ignore_index=True)
    return table[:rows].assign(id=np.arange(rows) // length)


def fixed_problem(seed):
    """In turn: a forbidden stay, some fixed probabilities, and misclassified states."""
    rng = np.random.default_rng([seed, 21])
    what = ["a forbidden stay", "fixed probabilities", "misclassification"][seed % 3]
    states = int(rng.integers(2, 5))
    table, gamma = _covariates(rng, states), _matrix(rng, states)
    arguments = {"states": states, **_COMMON}
    if what == "a forbidden stay":
        j = int(rng.integers(states))
        gamma[j] = np.insert(rng.dirichlet(np.full(states - 1, 4.0)), j, 0)
        arguments["forbidden"] = [(j, j)]
    if what == "fixed probabilities":
        chosen = rng.permutation(list(np.ndindex(gamma.shape)))[: states - 1].tolist()
        arguments["transitions"] = {(i, j): gamma[i, j] for i, j in chosen}
    even = np.full((len(table), states), 1 / states)
    _walk(rng, table, even, np.broadcast_to(gamma, (len(table), states, states)))
    observations, notes = {}, []
    if what != "misclassification" or rng.random() < 0.3:
        observations, notes = _measured(rng, table, states)
    if what == "misclassification":
        observations["grade"] = tps.Categorical(_graded(rng, table, states))
    said = "; ".join([f"{what}, {states} states", *notes])
    return Problem(said, arguments | {"observations": observations}, table)


def initial_problem(seed):
    """A formula for the first state. Every other model has tracks of one row: latent classes."""
    rng = np.random.default_rng([seed, 22])
    states, length = int(rng.integers(2, 5)), 1 if seed % 2 else int(rng.integers(2, 6))
    table = _short_tracks(rng, 300 * states * min(length, 2), length)
    names = _some_terms(rng, [*_BY_TRACK, "lag"])[:1]
    formula, effects, notes = _effects(
        rng, table, names, rng.uniform(0.3, 1.2), states - 1, "first"
    )
    logits = np.log(rng.dirichlet(np.full(states, 4.0))) + np.insert(effects, 0, 0, axis=0).T
    gamma = np.broadcast_to(_matrix(rng, states), (len(table), states, states))
    _walk(rng, table, softmax(logits, axis=1), gamma)
    observations = {}
    for name in ["y", "y2", "y3"][: rng.integers(1, 4)]:
        own, more = _measured(rng, table, states, name, 0.2)
        observations, notes = observations | own, notes + more
    arguments = {"states": states, "observations": observations, "initial": f"~ {formula}"}
    said = "; ".join([f"tracks of {length}, {states} states", *notes])
    return Problem(said, arguments | _COMMON, table)


def patient_problem(seed):
    """Stages and then death, at an exact time. In turn the stages are seen, graded or measured."""
    rng = np.random.default_rng([seed, 23])
    what, dead = ["seen", "graded", "measured"][seed % 3], int(rng.integers(2, 4))
    back, table = rng.random() < 0.5, _short_tracks(rng, 800 * dead, 8)
    moves = [(j, k) for j in range(dead) for k in {j + 1, dead}]
    moves += [(j, j - 1) for j in range(1, dead) if back]
    names = _some_terms(rng, [*_BY_TRACK, "lag"])[:1] * (rng.random() < 0.6)
    formula, effect, notes = _effects(rng, table, names, rng.uniform(0.3, 0.8), 1, "onset")
    rates = np.zeros((len(table), dead + 1, dead + 1))
    for i, j in moves:
        rates[:, i, j] = rng.uniform(0.5, 1.5) * (0.05 * (i + 1) if j == dead else 0.25)
    rates[:, 0, 1] *= np.exp(effect[0])
    gaps, parts = rng.gamma(4, 0.25, len(table)), 200  # A death is dated to a part of its gap.
    rates -= np.eye(dead + 1) * rates.sum(axis=2, keepdims=True)
    small, path = expm(rates * gaps[:, None, None] / parts), np.zeros(len(table), int)
    first = ~table["id"].duplicated().to_numpy()
    for visit in range(1, 8):
        rows = np.flatnonzero(first) + visit
        state, alive = path[rows - 1], np.zeros(len(rows))
        for _ in range(parts):
            alive, state = alive + (state < dead), _draw(rng, small[rows, state])
        path[rows], gaps[rows] = state, gaps[rows] * alive / parts
    table = table.assign(state=path.clip(max=dead - 1), time=gaps.cumsum())
    observations, hidden = {}, ~first & (path < dead)
    if what == "graded":
        observations["grade"] = tps.Categorical([*_graded(rng, table, dead), {0: 1}])
    if what == "measured":
        table["y"] = rng.normal(rng.uniform(1.5, 3) * path)
        observations["y"] = tps.Normal([None] * dead + [0], [None] * dead + [1])
    for name in observations:
        table[name] = table[name].where(path < dead)
    hidden &= rng.random(len(table)) < (0.2 if what == "seen" else 1)
    table = table.assign(state=path, seen=np.where(hidden, 99, path))[gaps > 0]
    arguments = {"states": dead + 1, "observations": observations, "time": "time", **_COMMON}
    arguments |= {"transitions": {(0, 1): formula or "1"}, "initial": "conditional"}
    arguments |= {"known_states": "seen", "censored": {99: range(dead)}, "exact": [dead]}
    arguments["forbidden"] = [x for x in permutations(range(dead + 1), 2) if x not in moves]
    said = "; ".join([f"{dead} stages, {what}{', with moves back' * back}", *notes])
    return Problem(said, arguments, table)
