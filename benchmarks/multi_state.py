"""Minus twice the log-likelihood of multi-state models of msm's `cav` data, beside msm's own.

    python benchmarks/multi_state.py

It also times the model with exact deaths beside msm, as a first fit and as a second.
It reads the data through Rscript, so it needs R with the package msm (Debian's r-cran-msm).
"""

import io
import itertools
import subprocess
import sys
import time
from dataclasses import replace

import pandas as pd
from common import report

import numpyro_tpsmooth as tps

STATES = [1, 2, 3, 4]
MSM_SECONDS = """
library(msm)
q <- rbind(c(0, 0.25, 0, 0.25), c(0.166, 0, 0.166, 0.166), c(0, 0.25, 0, 0.25), 0)
once <- function() msm(state ~ years, subject = PTNUM, data = cav, qmatrix = q, deathexact = 4)
cat(min(replicate(3, system.time(once())[1])))
"""


def all_but(*moves):
    return [pair for pair in itertools.permutations(STATES, 2) if pair not in moves]


def cases(cav):
    """Each model, with its table and the value of msm 1.7."""
    onward = [(1, 2), (1, 4), (2, 3), (2, 4), (3, 4)]
    visits = tps.HMM(
        STATES,
        {},
        forbidden=all_but(*onward, (2, 1), (3, 2)),
        initial="conditional",
        track="PTNUM",
        time="years",
        known_states="state",
    )
    exact = replace(visits, exact=[4])
    last = ~cav["PTNUM"].duplicated(keep="last") & (cav["state"] != 4)
    yield "visits only", visits, cav, 3986.0871
    yield "death exact", exact, cav, 3968.7979
    yield "sex", replace(exact, transitions={(1, 2): "sex", (1, 4): "sex"}), cav, 3960.1366
    censored = cav.assign(state=cav["state"].mask(last, 99))
    yield "censored", replace(exact, censored={99: [1, 2, 3]}), censored, 3566.721
    # msm takes each first grade as the true state, and so not as a reading that may be wrong.
    first = ~cav["PTNUM"].duplicated()
    graded = cav.assign(grade=cav["state"].mask(first))
    graded["state"] = cav["state"].where(first | (cav["state"] == 4))
    grades = tps.Categorical([dict.fromkeys(x) for x in ([1, 2], [2, 1, 3], [3, 2], [4])])
    hidden = replace(exact, observations={"grade": grades}, forbidden=all_but(*onward))
    yield "misclassified", hidden, graded, 3933.7379


def main():
    command = ["Rscript", "-e", "write.csv(msm::cav, row.names = FALSE)"]
    cav = pd.read_csv(io.StringIO(subprocess.check_output(command, text=True)))
    _, exact, _, _ = list(cases(cav))[1]
    msm_seconds = float(subprocess.check_output(["Rscript", "-e", MSM_SECONDS], text=True))
    for which, most, aim in (("first", 2, 1), ("second", 0.5, 0.2)):
        begun = time.process_time()
        exact.fit(cav, progress=False)
        report(
            f"a {which} fit, over msm's processor time",
            (time.process_time() - begun) / msm_seconds,
            most,
            aim,
        )
    agreed = True
    print(f"{'model':<20}{'here':>11}{'msm':>11}{'seconds':>9}")
    for name, model, table, theirs in cases(cav):
        begun = time.perf_counter()
        fit = model.fit(table, progress=False)
        ours = -2 * fit.log_likelihood
        print(f"{name:<20}{ours:11.4f}{theirs:11.4f}{time.perf_counter() - begun:9.1f}")
        agreed &= fit.converged and abs(ours - theirs) < 1e-3
    return int(not agreed)


if __name__ == "__main__":
    sys.exit(main())
