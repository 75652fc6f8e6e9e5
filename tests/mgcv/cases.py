"""The formulas that were fitted with mgcv, their data and mgcv's results (see write_fixtures.R).

A case is marked `arbitrary` where rounding error decides part of mgcv's answer:

rotation
    of the null space, in `cs`. The fit changes a little. It does in `fs` too, by up to 3% of its
    range on these data, so there the script first turns mgcv's columns to ours (`settled`).
scale
    of a thin-plate penalty on an even grid, or of a settled `fs`. Only the lambdas change.

In a case marked `unidentified`, mgcv keeps a column that it can't estimate, and we don't.
"""

import json
from pathlib import Path

import pandas as pd

FOLDER = Path(__file__).parent
CASES = json.loads((FOLDER / "cases.json").read_text())
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def read(name):
    table = pd.read_csv(FOLDER / name)
    return table.assign(dose=pd.Categorical(table["dose"], ["low", "mid", "high"], ordered=True))


DATA, NEW = read("data.csv"), read("new.csv")


def rows_of(case):
    return DATA[: case.get("rows", 400)]
