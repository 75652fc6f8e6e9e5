"""How often a default fit reaches the optimum of one that is led to the true states.

    python benchmarks/starts.py                           # 400 models of random_models.py
    python benchmarks/starts.py --first 7000 --models 40  # a part of them
    python benchmarks/starts.py --structure ties          # models of another structure

The led fit is first told the states, and then goes on from there without them. The search was
developed on the seeds below 7,000.
"""

import argparse
import time
import warnings
from itertools import count
from typing import NamedTuple

import numpy as np
from common import report
from random_models import problem
from random_parts import fixed_problem, initial_problem, patient_problem
from random_stays import semi_markov_problem
from random_ties import biased_problem, tied_problem

import numpyro_tpsmooth as tps

TOLERANCE = 3.0
STRUCTURES = {"plain": problem, "ties": tied_problem, "toward": biased_problem}
STRUCTURES |= {"fixed": fixed_problem, "initial": initial_problem, "patients": patient_problem}
STRUCTURES |= {"dwell": semi_markov_problem}


class Outcome(NamedTuple):
    shortfall: float
    """Of the default fit's `reml`."""
    warned: bool
    seconds: float


def led_fit(arguments, table):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tps.ModelWarning)
        knowing = tps.HMM(**arguments | {"known_states": "state"})
        start = knowing.fit(table, starts=1, max_rounds=6, progress=False)
        return tps.HMM(**arguments).fit(table, start, progress=False)


def outcome(seed, problem=problem):
    """None if the led fit fails, as when a state has one row in a group and its own spread."""
    _, arguments, table = problem(seed)
    try:
        if not (led := led_fit(arguments, table)).converged:
            return None
    except tps.InputError:
        return None
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", tps.ModelWarning)
        began = time.process_time()
        try:
            reml = tps.HMM(**arguments).fit(table, progress=False).reml
        except tps.InputError:
            return Outcome(np.inf, True, time.process_time() - began)
        seconds = time.process_time() - began
    return Outcome(led.reml - reml, any(x.category is tps.ModelWarning for x in said), seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=7000, help="the first seed")
    parser.add_argument("--models", type=int, default=400)
    parser.add_argument("--structure", choices=STRUCTURES, default="plain")
    options, outcomes = parser.parse_args(), []
    problem = STRUCTURES[options.structure]
    for seed in count(options.first):
        if len(outcomes) == options.models:
            break
        if (found := outcome(seed, problem)) is None:
            print(f"{seed}: the led fit failed. {problem(seed).description}")
            continue
        outcomes.append(found)
        print(
            f"{seed}: {found.shortfall:7.1f} short, {'warned' if found.warned else 'silent'}, "
            f"{found.seconds:5.2f} s. {problem(seed).description}",
            flush=True,
        )
    shortfalls, warned, seconds = map(np.array, zip(*outcomes, strict=True))
    missed = ~(shortfalls <= TOLERANCE)
    report("within 3 of the led fit, or better", 100 * (~missed).mean(), 98, unit="%", higher=True)
    report("missed without a warning", 100 * (missed & ~warned).mean(), 0.5, unit="%")
    report("warned, of those that reached it", 100 * warned[~missed].mean(), unit="%")
    report("median processor time of a default fit", np.median(seconds), unit="s")
