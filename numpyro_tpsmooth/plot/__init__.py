"""Figures of a fit. Each takes `ax=` and returns its axes, and `tables` has what each one draws.

A figure with one panel returns an `Axes`, and one with several returns an array of them.
"""

from numpyro_tpsmooth.plot import tables
from numpyro_tpsmooth.plot.checks import acf, densities, qq, trace
from numpyro_tpsmooth.plot.contrasts import contrast, slopes
from numpyro_tpsmooth.plot.effects import observations, periodic, stationary, terms, transitions
from numpyro_tpsmooth.plot.series import decoded, track
from numpyro_tpsmooth.plot.stays import dwell_times
from numpyro_tpsmooth.plot.style import state_colours

__all__ = [
    "acf",
    "contrast",
    "decoded",
    "densities",
    "dwell_times",
    "observations",
    "periodic",
    "qq",
    "slopes",
    "state_colours",
    "stationary",
    "tables",
    "terms",
    "trace",
    "track",
    "transitions",
]
