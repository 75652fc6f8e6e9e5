"""The table behind each figure, from a function with the figure's name and arguments."""

from numpyro_tpsmooth.plot.contrast_tables import contrast, slopes
from numpyro_tpsmooth.plot.effect_tables import (
    observations,
    periodic,
    stationary,
    terms,
    transitions,
)
from numpyro_tpsmooth.plot.row_tables import acf, decoded, densities, qq, trace, track
from numpyro_tpsmooth.plot.stays import dwell_table as dwell_times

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
    "stationary",
    "terms",
    "trace",
    "track",
    "transitions",
]
