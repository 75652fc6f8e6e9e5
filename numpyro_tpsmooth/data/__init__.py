"""GPS tracks as steps and angles, and example data."""

from numpyro_tpsmooth.data import datasets
from numpyro_tpsmooth.data.files import read_table
from numpyro_tpsmooth.data.tracks import prepare_tracks

__all__ = ["datasets", "prepare_tracks", "read_table"]
