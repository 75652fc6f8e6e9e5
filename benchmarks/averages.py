"""The time and memory of averages with bands over the muskox size's rows, against the fit's.

python benchmarks/averages.py [exact]

With "exact", it also takes every draw at every row, and gives the largest difference in an end.
"""

import resource
import sys
import time

import numpy as np
import simulations
from common import muskox_model, report

QUESTIONS = [
    ("transitions", []),
    ("stationary", []),
    ("stationary", ["tday"]),
    ("stationary", ["animal"]),
]


def timed(work, *args, **options):
    """In seconds of the processor, which a busy machine changes little."""
    began = time.process_time()
    return work(*args, **options), time.process_time() - began


def main(exact=False):
    data = simulations.muskox()
    fit, fitting = timed(muskox_model().fit, data, progress=False)
    report("the fit", fitting, unit="s")
    seconds = timed(fit.predict, "transitions", data[:1])[1]
    report("the lambdas' uncertainty, at the first band, over the fit's time", seconds / fitting)
    tables = []
    for what, by in QUESTIONS:
        table, seconds = timed(fit.predict, what, average_by=by)
        report(f"{what}, average_by={by}, over the fit's time", seconds / fitting, must=1)
        tables.append(table)
    sides = data.assign(tday=6.0), data.assign(tday=18.0)
    seconds = timed(fit.contrast, "stationary", *sides, average_by=[])[1]
    report("an average contrast, over the fit's time", seconds / fitting)
    report("peak memory", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, 2, unit="GB")
    for (what, by), table in zip(QUESTIONS, tables, strict=True) if exact else ():
        draws = fit.draws(what, average_by=by).to_numpy().reshape(-1, len(table))
        ends = np.quantile(draws, [0.025, 0.975], axis=0)
        error = np.abs(table[["lower", "upper"]].to_numpy().T - ends) / np.ptp(ends, axis=0)
        report(f"{what}, average_by={by}: error over the band's width", error.max())


if __name__ == "__main__":
    main("exact" in sys.argv)
