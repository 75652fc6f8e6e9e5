"""Series drawn from known models, with NumPy alone."""

import numpy as np
import pandas as pd


def softmax_matrices(logits, states):
    """(rows, N * (N - 1)) off-diagonal logits, row by row, to (rows, N, N)."""
    odds = np.ones((len(logits), states, states))
    odds[:, ~np.eye(states, dtype=bool)] = np.exp(logits)
    return odds / odds.sum(axis=2, keepdims=True)


def draw_states(gamma, rng, first=None):
    """A path on which row t's matrix governs the step into row t. Tracks start at random."""
    cumulative, uniform = gamma.cumsum(axis=2), rng.random(len(gamma))
    following = (uniform[:, None, None] > cumulative[:, :, :-1]).sum(axis=2).tolist()
    path, state = [], 0
    for t, row in enumerate(following):
        restart = t == 0 or (first is not None and first[t])
        state = int(rng.integers(gamma.shape[1])) if restart else row[state]
        path.append(state)
    return np.array(path)


def normal_series(states=2, lengths=(400,), seed=0, missing=0.0):
    """Normal `y` with means 0, 3, 6, ..., Poisson `count`, and transitions smooth in `hour`."""
    rng = np.random.default_rng(seed)
    rows = sum(lengths)
    track = np.repeat(np.arange(len(lengths)), lengths)
    hour = np.concatenate([(np.arange(n) + 5 * k) % 12 * 2.0 for k, n in enumerate(lengths)])
    phases = np.arange(states * (states - 1)) * 2.0
    logits = -2 + np.sin(2 * np.pi * hour[:, None] / 24 + phases)
    state = draw_states(softmax_matrices(logits, states), rng, np.diff(track, prepend=-1) > 0)
    table = pd.DataFrame(
        {
            "track": track,
            "hour": hour,
            "x": rng.random(rows),
            "z": rng.normal(size=rows),
            "group": np.array(list("abc"))[track % 3],
            "state": state,
            "y": rng.normal(3.0 * state, 1 + 0.2 * state),
            "count": rng.poisson(1.0 + 2 * state).astype(float),
        }
    )
    for name in ("y", "count"):
        table.loc[rng.random(rows) < missing, name] = np.nan
    return table
