"""The table behind each figure, from a function with the figure's name and arguments."""

from numpyro_tpsmooth.plot.effect_tables import (
    observations,
    periodic,
    stationary,
    terms,
    transitions,
)
from numpyro_tpsmooth.plot.row_tables import acf, decoded, densities, qq, trace, track

__all__ = [
    "acf",
    "decoded",
    "densities",
    "observations",
    "periodic",
    "qq",
    "stationary",
    "terms",
    "trace",
    "track",
    "transitions",
]
