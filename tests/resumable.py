"""A fit of several rounds, which another process can stop at a known point."""

import time

from simulated import normal_series

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.runtime.progress import Progress

TABLE = normal_series(lengths=(1500,))
MODEL = tps.HMM(2, {"y": tps.Normal()}, 's(hour, bs="cc", k=8)', knots={"hour": (0, 24)})


def stall_after(rounds):
    """Make the search say so and stand still, in place of a long fit."""
    advance, done = Progress.advance, []

    def stalling(self, *arguments, **options):
        advance(self, *arguments, **options)
        done.extend(a for a in arguments if str(a).startswith("reml"))
        if len(done) == rounds:
            done.append("stalled")
            print("stalled", flush=True)
            time.sleep(200)

    Progress.advance = stalling
