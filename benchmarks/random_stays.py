"""Random semi-Markov models, and data drawn from them, for `starts.py`."""

from itertools import permutations

import numpy as np
from random_models import KINDS, Problem, _covariates, _curve, _effects, _some_terms

import numpyro_tpsmooth as tps

_FAMILIES = ("Normal", "Gamma", "LogNormal", "Weibull", "VonMises", "Poisson", "NegativeBinomial")
_BY_HOUR = 's(hour, bs="cc", k=6) + ti(dwell(), hour, bs=c("cr", "cc"), k=c(3, 5))'


def _hazards(rng, table, longest, count):
    """A formula, and its true effects on `count` moves: (moves, dwells, rows)."""
    kind = rng.choice(["log(dwell())", "s(dwell(), k=5)", f"s(dwell(), k=5) + {_BY_HOUR}"])
    dwell = np.log(np.arange(1, longest + 1)) / np.log(longest)
    shapes = np.array([_curve(rng, dwell / 2) if kind[0] == "s" else dwell for _ in range(count)])
    effects = rng.uniform(-1, 2, (count, 1)) * (shapes - shapes[:, 1:2])
    waves = np.sin(np.pi * table["hour"].to_numpy() / 12 + rng.uniform(0, 7, (count, 1, 1)))
    return kind, effects[..., None] + ("hour" in kind) * waves * (1 - dwell[:, None])


def _path(rng, table, states, logits):
    odds = np.ones((states, states, *logits.shape[1:]))
    levels = rng.uniform(0.1, 0.35, (len(logits), 1, 1)) / (states - 1)
    odds[~np.eye(states, dtype=bool)] = levels * np.exp(logits)
    path, state, dwell = [], 0, 0
    for t, first in enumerate(np.diff(table.id, prepend=-1) != 0):
        own = np.ones(states) if first else odds[state, :, dwell, t]
        new = rng.choice(states, p=own / own.sum())
        state, dwell = new, 0 if first or new != state else min(dwell + 1, logits.shape[1] - 1)
        path.append(state)
    return np.array(path)


def semi_markov_problem(seed):
    """`dwell()` is on all moves or on some, beside any other term."""
    rng = np.random.default_rng([seed, 31])
    name, states = _FAMILIES[seed % len(_FAMILIES)], int(rng.choice([2, 3], p=[0.6, 0.4]))
    kind, table, longest = KINDS[name], _covariates(rng, states), int(rng.integers(5, 13))
    pairs, rows = list(permutations(range(states), 2)), np.arange(len(table))
    formula, logits = _hazards(rng, table, longest, len(pairs))
    names = _some_terms(rng, ["fixed intercepts", "cycle"])[:1] * (rng.random() < 0.3)
    term, effects, notes = _effects(rng, table, names, rng.uniform(0.3, 0.8), len(pairs), "moves")
    formula = " + ".join(filter(None, [formula, term]))
    chosen = rng.permutation(len(pairs)) < (rng.integers(1, 3) if rng.random() < 0.3 else 99)
    logits = (logits + effects[:, None]) * chosen[:, None, None]
    table["state"] = path = _path(rng, table, states, logits)

    distance, names = kind.distance * rng.uniform(0.75, 1.25), _some_terms(rng)[:1]
    size = min(distance * rng.uniform(0.2, 1), kind.most)
    mean, shifts, more = _effects(rng, table, names * (rng.random() < 0.3), size, states, "mean")
    location = distance * (path - (states - 1) / 2) + shifts[path, rows]
    table["y"] = kind.draw(rng, location, rng.normal(0, 0.2, states)[path])
    table["y"] = table["y"].mask(rng.random(len(table)) < rng.choice([0, 0.08]))

    some = {pair: formula for pair, on in zip(pairs, chosen, strict=True) if on}
    arguments = {"states": states, "observations": {"y": kind.family(mean, None)}}
    arguments |= {"transitions": some, "max_dwell": longest, "tie": "transitions"}
    arguments |= {"track": "id", "knots": {"hour": (0, 24)}}
    arguments["initial"] = ["stationary", tps.Periodic(24), "estimated"][rng.integers(3)]
    said = f"{name}, {states} states; {formula:.26} up to {longest} on {len(some)} moves"
    return Problem("; ".join([said, *notes, *more]), arguments, table)
