"""The share of time spent in each state."""

import numpy as np
import pandas as pd

from numpyro_tpsmooth.results.inputs import series_of
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.results.states.decoding import best_path
from numpyro_tpsmooth.results.states.groups import Groups, group_names
from numpyro_tpsmooth.runtime.types import Names, Posterior, Table


def occupancy(
    self: Result,
    data: Table | None = None,
    *,
    by: Names | None = None,
    posterior: Posterior | None = None,
    site: str | None = None,
) -> pd.DataFrame:
    """The time that the series spent in each state, given its observations.

    Parameters
    ----------
    data
        A table with the covariates and the observations. The default is the fitted one.
    by
        A column, or several, for each of whose values the time is added up: the track, say.
    posterior
        From `sample` or `laplace`, to average over its draws (400 at most, evenly spaced).
    site
        In a NumPyro model with several hidden chains, the name of the one that is meant.

    Returns
    -------
    DataFrame
        The `by` columns; `state`; `time`, the expected number of rows, or for a model with `time`
        the expected time between the observations, each gap counted with the row that ends it;
        `share`, its part of the whole; and `decoded`, the share of the rows that `decode` gives
        to the state, which tends to understate a rare one.
    """
    series, draws = series_of(self, data, site), self._vectors(posterior)
    groups = Groups.of(series.frame.iloc[series.tracks.order], group_names(by))
    time = groups.sum(sum(series.expected_time(vector) for vector in draws) / len(draws))
    decoded = groups.sum(best_path(series, draws) == np.arange(len(time))[:, None])
    with np.errstate(invalid="ignore"):  # in continuous time, first rows alone span no time
        share = time / time.sum(axis=0)
    return groups.table(
        series.states, time=time, share=share, decoded=decoded / decoded.sum(axis=0)
    )
