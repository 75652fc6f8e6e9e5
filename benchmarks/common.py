"""What the benchmarks share: the unit of time, the report's form, and the case studies' models."""

import time

import numpy as np

TOD, DOY = 's(tod, bs="cc", k=12)', 's(doy, bs="cc", k=12)'
ELEPHANT = f'{TOD} + {DOY} + ti(tod, doy, bs="cc", k=12)'


def best_time(work, repeats=5):
    """The least of several timings, in seconds."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def unit(rows, coefficients):
    """G: the seconds that NumPy takes for `X.T @ Y` at a model's size."""
    rng = np.random.default_rng(0)
    x, y = rng.random((rows, coefficients)), rng.random((rows, coefficients))
    return best_time(lambda: x.T @ y, 3 if x.size > 1e7 else 15)


def report(name, value, must=None, aim=None, unit="", higher=False):
    """Print a figure beside its targets, which are upper limits unless `higher`."""

    def judged(label, target):
        if target is None:
            return ""
        met = value >= target if higher else value <= target
        return f"  {label} {target:g}: {'met' if met else 'MISSED'}"

    print(
        f"{name:<62}{value:>9.4g} {unit:<3}{judged('must', must)}{judged('aim', aim)}", flush=True
    )


def elephant_model(transitions=ELEPHANT):
    import numpyro_tpsmooth as tps

    return tps.HMM(
        states=["encamped", "exploratory"],
        observations={"step": tps.Gamma(), "angle": tps.VonMises(mean=0)},
        transitions=transitions,
        knots={"tod": (0, 24), "doy": (0, 366)},
        initial=tps.Periodic(12),
    )


def fly_model(flies=35):
    import numpyro_tpsmooth as tps

    return tps.HMM(
        states=["inactive", "active"],
        observations={"activity": tps.NegativeBinomial()},
        transitions=(
            'condition + s(aniID, bs="re", by=condition) + s(tod, bs="cc", by=condition, k=10)'
            f' + ti(aniID, tod, bs=c("re", "cc"), by=condition, k=c({flies}, 10))'
        ),
        knots={"tod": (0, 24)},
        initial=tps.Periodic(48),
        track="trackID",
        tie="transitions",
    )


def muskox_model():
    import numpyro_tpsmooth as tps

    space_time = (
        's(x, y, bs="tp", k=50) + s(tday, bs="cc", k=8)'
        ' + ti(x, y, tday, d=c(2, 1), bs=c("tp", "cc"), k=c(50, 8))'
    )
    return tps.HMM(
        states=3,
        observations={"step": tps.Gamma(), "angle": tps.VonMises(mean=[np.pi, 0, 0])},
        transitions={(2, 1): space_time},
        knots={"tday": (0, 24)},
        track="animal",
    )
