import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def table():
    random, rows = np.random.default_rng(0), 240
    return pd.DataFrame(
        {
            "x": random.uniform(size=rows),
            "z": random.normal(size=rows),
            "w": random.uniform(1, 3, rows),
            "hour": np.arange(rows) % 24,
            "g": random.choice(["a", "b", "c"], rows),
            "h": random.choice(["u", "v"], rows),
            "animal": np.arange(rows) // 48 * 10 + 7,
        }
    )
