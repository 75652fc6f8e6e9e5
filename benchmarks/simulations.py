"""Data of the case studies' shapes, drawn from known smooth functions."""

import numpy as np
import pandas as pd


def draw_states(logits, states, rng):
    """Paths of shape (tracks, rows), from off-diagonal logits of shape (tracks, rows, pairs)."""
    tracks, rows, _ = logits.shape
    odds = np.ones((tracks, rows, states, states))
    odds[..., ~np.eye(states, dtype=bool)] = np.exp(logits)
    cumulative = (odds / odds.sum(axis=-1, keepdims=True)).cumsum(axis=-1)[..., :-1]
    following = (rng.random((tracks, rows, 1, 1)) > cumulative).sum(axis=-1)
    path, each = np.empty((tracks, rows), int), np.arange(tracks)
    path[:, 0] = rng.integers(states, size=tracks)
    for t in range(1, rows):
        path[:, t] = following[each, t, path[:, t - 1]]
    return path


def muskox_logit(x, y, tday):
    """The true logit of the transition from state 2 to state 1. Positions are in kilometres."""
    hill = np.exp(-((x - 12) ** 2 + (y - 18) ** 2) / 60)
    rhythm = np.sin(2 * np.pi * tday / 24)
    return -1.5 + 1.5 * hill - 0.03 * (y - 15) + rhythm * (0.4 + 0.6 * np.sin(x / 6))


def muskox(rows=214_213, animals=19, seed=0):
    """Hourly tracks. Positions wander over 30 by 30 km, and are covariates only."""
    rng = np.random.default_rng(seed)
    length = -(-rows // animals)
    walks = rng.uniform(0, 60, (2, animals, 1)) + rng.normal(0, 0.3, (2, animals, length)).cumsum(2)
    x, y = np.abs(walks % 60 - 30)
    tday = np.broadcast_to(np.arange(length) % 24.0, x.shape)
    logits = np.broadcast_to([-1.2, -2.5, -1.6, -2.2, -2.5, 0.0], (*x.shape, 6)).copy()
    logits[..., 5] = muskox_logit(x, y, tday)
    state = draw_states(logits, 3, rng).ravel()
    mean, sd = np.array([[5.0, 50, 300], [4, 35, 250]])[:, state]
    table = {
        "animal": np.repeat(np.arange(animals), length),
        "x": x.ravel(),
        "y": y.ravel(),
        "tday": tday.ravel(),
        "step": rng.gamma((mean / sd) ** 2, sd**2 / mean),
        "angle": rng.vonmises(np.array([np.pi, 0, 0])[state], np.array([0.5, 0.5, 1.2])[state]),
    }
    return pd.DataFrame(table)[:rows]


def fruit_flies(flies, seed=0):
    """Each fly has 4 days in each of two conditions, and a daily rhythm of its own in each."""
    rng = np.random.default_rng(seed)
    tracks, length = 2 * flies, 192
    tod = (np.arange(length) % 48 + 1) / 2
    waves = np.stack([f(2 * np.pi * k * tod / 24) for k in (1, 2) for f in (np.sin, np.cos)])
    weights = np.array([[1, 0, 0.8, 0], [-1, 0.3, -0.6, 0]]) + rng.normal(0, 0.4, (tracks, 2, 4))
    logits = -1.8 + rng.normal(0, 0.6, (tracks, 2, 1)) + weights @ waves
    state = draw_states(logits.swapaxes(1, 2), 2, rng).ravel()
    mean, size = np.array([[0.7, 45], [0.1, 2]])[:, state]
    track = np.repeat(np.arange(tracks), length)
    table = {
        "aniID": track // 2,
        "trackID": track,
        "condition": np.array(["DD", "LD"])[track % 2],
        "tod": np.tile(tod, tracks),
        "activity": rng.negative_binomial(size, size / (size + mean)),
    }
    return pd.DataFrame(table)


def normal_series(lengths, states=2, seed=0):
    """Normal `y` with means 0, 3, 6, ..., and transitions that follow `hour`."""
    rng = np.random.default_rng(seed)
    rows = int(np.sum(lengths))
    hour = np.arange(rows) % 24.0
    phases = np.arange(states * (states - 1))
    logits = -1.5 - np.log(states) + 0.7 * np.sin(2 * np.pi * hour[:, None] / 24 + phases)
    state = draw_states(logits[None], states, rng)[0]
    track = np.repeat(np.arange(len(lengths)), lengths)
    return pd.DataFrame({"track": track, "hour": hour, "y": rng.normal(3.0 * state, 1)})


def animals(count, rows=500, seed=0):
    """Two normal states. Each animal has a level and a daily rhythm of its own."""
    rng = np.random.default_rng(seed)
    hour = np.arange(rows) % 24.0
    waves = np.stack([np.ones(rows), np.sin(np.pi * hour / 12), np.cos(np.pi * hour / 12)])
    weights = np.array([[-1.8, 0.8, 0], [-1.8, -0.6, 0.3]]) + rng.normal(0, 0.4, (count, 2, 3))
    state = draw_states((weights @ waves).swapaxes(1, 2), 2, rng).ravel()
    track = np.repeat(np.arange(count), rows)
    return pd.DataFrame(
        {"track": track, "hour": np.tile(hour, count), "y": rng.normal(3.0 * state)}
    )


def constant_chain(rows, states, seed=0):
    """Normal `y` with means 0, 3, 6, ... A stay lasts five rows, and then any state may follow."""
    rng = np.random.default_rng(seed)
    state = rng.integers(states, size=rows + 1)[np.cumsum(rng.random(rows) < 0.2)]
    return pd.DataFrame({"y": rng.normal(3.0 * state, 1)})
