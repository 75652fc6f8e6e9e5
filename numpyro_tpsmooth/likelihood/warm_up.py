"""Compiles a model's few programs side by side, rather than each when it is first needed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from numpyro_tpsmooth.markov.forward_backward import Chain, forward_backward
from numpyro_tpsmooth.model.series import Series
from numpyro_tpsmooth.runtime.threads import in_parallel


def warm_up(series: Series) -> None:
    even = np.full((series.states, 1), 1 / series.states)
    chain = Chain(even, even[:, None] * np.ones(even.shape), even, np.ones(1, bool))
    jobs: list[Callable[[], Any]] = [partial(forward_backward, chain)]
    for whole in series.emissions:
        emission = whole.take(slice(1))
        eta = {label: np.zeros(1) for j in range(series.states) for label in emission.labels(j)}
        jobs.append(partial(emission.scores, eta))
        jobs += [partial(emission.curvatures, eta)] if eta else []
    list(in_parallel(lambda job: job(), jobs))
