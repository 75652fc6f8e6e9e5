"""A prediction at each draw of the coefficients, as a labelled array."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from numpyro_tpsmooth.errors import warn
from numpyro_tpsmooth.posterior.arviz_adapter import coordinates, stored_name, summarisable
from numpyro_tpsmooth.posterior.given import chains_and_draws
from numpyro_tpsmooth.results.prediction.averages import averaged, groups_of
from numpyro_tpsmooth.results.prediction.bands import LAMBDA_UNCERTAINTY, Uncertainty, reach_of
from numpyro_tpsmooth.results.prediction.predict import over_table, prediction_of, renamed
from numpyro_tpsmooth.results.prediction.predictions import Prediction
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.runtime.arguments import whole_seed
from numpyro_tpsmooth.runtime.memory import check_memory
from numpyro_tpsmooth.runtime.progress import Progress
from numpyro_tpsmooth.runtime.threads import IMPORTING
from numpyro_tpsmooth.runtime.types import Names, Posterior, Seed, Table

_STATE_KEYS = ("state", "from_state", "to_state")


def draws(
    self: Result,
    what: str,
    data: Table | None = None,
    posterior: Posterior | None = None,
    *,
    average_by: Names | None = None,
    lambda_uncertainty: bool = LAMBDA_UNCERTAINTY,
    seed: Seed = 0,
    **options: Any,
) -> Any:
    """What `predict` summarises: its values at each draw of the coefficients.

    Calls with the same `posterior` have the same draws of the coefficients, as do those with the
    same `seed` and number of draws. So their results can be combined draw by draw.

    Parameters
    ----------
    what
        As for `predict`. A `Fit` also takes "dwell_times", with that method's `by`, `durations`,
        `cycle`, `period` and `step`. The rows are then its groups.
    data, average_by, lambda_uncertainty, seed
        As for `predict`.
    posterior
        From `sample` or `laplace`. The default is the Laplace draws behind `predict`'s bands, as
        two chains: 2,000 in all, or 500 of "mean".
    **options
        For `predict`, such as `exclude`, `terms`, `cycle` or `gap`.

    Returns
    -------
    xarray.DataArray
        Over `chain`, `draw`, `row` and each of the keys, with the covariates as coordinates of
        `row`. A combination of keys that `predict` doesn't list, such as a state's rate to itself,
        is NaN. ArviZ 1 reserves the dimension `variable`, so with it that key is a coordinate of
        `variable_`.
    """
    with IMPORTING:
        import xarray

    seed = whole_seed(seed)
    prediction = self._drawn_only(what, data, options) or prediction_of(self, what, data, **options)
    if average_by is not None:
        prediction = over_table(self, prediction, data)
        groups = groups_of(self, prediction, data, average_by)
        prediction = averaged(prediction, *groups, exact=True)
    source = Uncertainty(
        self, 0.95, posterior, lambda_uncertainty, seed=seed, count=prediction.draws
    )
    vectors, frame = source.draws, prediction.rows.frame
    leading = chains_and_draws(posterior, len(vectors))
    keys = _key_labels(prediction, self._state_labels)
    shape = len(vectors), len(frame), *map(len, keys.values())
    check_memory(
        f"Keeping {len(vectors):,} draws at {len(frame):,} rows",
        8 * int(np.prod(shape)),
        "Use a grid, `average_by`, or a `posterior` with fewer draws.",
    )
    values = np.full(shape, np.nan)
    _fill(values, self, prediction, keys, vectors, seed)
    dims = {**leading, "row": np.arange(len(frame))}
    dims |= {name: coordinates(labels) for name, labels in keys.items()}
    names = renamed(prediction.rows.shown, {*dims, stored_name(what)})
    covariates = {new: ("row", np.asarray(frame[name])) for name, new in names.items()}
    values = values.reshape([len(labels) for labels in dims.values()])
    return summarisable(xarray.DataArray(values, dims | covariates, list(dims), stored_name(what)))


def _fill(
    values: np.ndarray,
    fit: Result,
    prediction: Prediction,
    keys: dict[str, list[Any]],
    vectors: np.ndarray,
    seed: int,
) -> None:
    defined, curves = prediction.rows.defined, prediction.curves
    blocks, places = prediction.split(defined)
    if (limits := fit._estimate.limits) is not None:
        # As in `laplace`, so that what has no standard error doesn't look certain.
        vectors = limits.spread(vectors, np.random.default_rng([seed, 2]))
        if reach_of(curves, blocks, places.max() + 1, limits).undetermined.any():
            warn(
                "The data don't determine some of these values. Their draws are spread widely, "
                "about an arbitrary centre. summary() names the parameters."
            )
    cells = [
        tuple(x.index(key) for x, key in zip(keys.values(), c.keys, strict=True)) for c in curves
    ]
    with Progress("Computing draws", "row", total=len(defined)) as bar:
        for block in blocks(len(vectors)):
            inside = (places >= block.rows.start) & (places < block.rows.stop)
            own = places[inside] - block.rows.start
            for cell, found in zip(cells, block.values(vectors), strict=True):
                values[:, defined[inside], *cell] = (found if len(found) == 1 else found[own]).T
            bar.advance(count=len(own))


def _key_labels(prediction: Prediction, states: Sequence[Any]) -> dict[str, list[Any]]:
    """Each key's values, in an order that keeps that of the curves."""
    found = {}
    for axis, name in enumerate(prediction.key_names):
        labels: list[Any] = []
        for parent in dict.fromkeys(curve.keys[:axis] for curve in prediction.curves):
            own = [curve.keys[axis] for curve in prediction.curves if curve.keys[:axis] == parent]
            place = len(labels)
            for label in reversed(own):
                if label not in labels:
                    labels.insert(place, label)
                place = labels.index(label)
        by_state = name in _STATE_KEYS and set(labels) <= set(states)
        found[name] = [x for x in states if x in labels] if by_state else labels
    return found
