"""The groups in the form that ArviZ's leave-one-out predictive checks need.

Those weight each row's replicates by 1 / p(y_t | all other y), and pair the three groups by name.
They know nothing of missing values, and would count one as an observation.
"""

from collections.abc import Mapping

import numpy as np

from numpyro_tpsmooth.posterior.arviz_adapter import Axis, Group, Variable


def loo_groups(groups: Mapping[str, Group]) -> dict[str, dict[str, Variable]]:
    """One variable for each observed column, on the rows at which it is observed.

    A row is left out whole, so its columns share their terms. With several columns, the terms
    also stay under their own name, on all their rows.
    """
    terms, observed, replicates = (
        dict(groups[name]) for name in ("log_likelihood", "observed_data", "posterior_predictive")
    )
    columns = {}
    for name in list(replicates):
        # The formula level has one site for all its variables.
        (site,) = [name] if name in terms else terms
        if len(terms[site].axes) == 1:
            split = _columns(name, observed.pop(name).values, replicates.pop(name).values)
            columns.update({column: (site, *values) for column, values in split.items()})
    sources = [site for site, _, _ in columns.values()]
    for site in (site for site in sources if sources.count(site) == 1):
        del terms[site]
    for name, (site, values, drawn) in columns.items():
        pointwise, (axis,) = groups["log_likelihood"][site]
        seen = ~np.isnan(values[np.asarray(axis.labels)])
        rows = np.asarray(axis.labels)[seen]
        axes = (axis if seen.all() else Axis(f"{name}_row", rows),)
        terms[name] = Variable(pointwise if seen.all() else pointwise[..., seen], axes)
        observed[name] = Variable(values[rows], axes)
        replicates[name] = Variable(drawn[..., rows], axes)
    return {"log_likelihood": terms, "observed_data": observed, "posterior_predictive": replicates}


def _columns(
    name: str, observed: np.ndarray, replicates: np.ndarray
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """As floats, since ArviZ 0.23 smooths whole numbers across rows, which mixes their laws."""
    observed, replicates = np.asarray(observed, float), np.asarray(replicates, float)
    return {
        name + (str(list(at)) if at else ""): (observed[:, *at], replicates[:, :, :, *at])
        for at in np.ndindex(observed.shape[1:])
    }
