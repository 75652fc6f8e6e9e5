"""The formula level's names for what ArviZ holds."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from numpyro_tpsmooth.model.layout import Layout
from numpyro_tpsmooth.model.natural import natural_parameters
from numpyro_tpsmooth.model.series import Series
from numpyro_tpsmooth.posterior.arviz_adapter import Axis, Variable


def site_axes(series: Series, coefficients: np.ndarray) -> dict[str, tuple[Axis, ...]]:
    """For the latent and deterministic sites of `fit.numpyro_model`."""
    layout = series.layout
    natural = natural_parameters(series, series.predictors(coefficients))
    return {name: parameter.axes for name, parameter in natural.items()} | {
        name: (
            _predictor_axis(layout, name, site.labels),
            Axis(f"{name}_coefficient", site.coefficient_names),
        )
        for name, (site, _) in layout.sites.items()
    }


def responses(layout: Layout, table: pd.DataFrame) -> dict[str, np.ndarray]:
    """As numbers, NaN where missing: angles about zero, and labels by their level's position."""
    columns: dict[str, np.ndarray] = {}
    for law, _ in layout.variables:
        if law.angular or not all(table[name].dtype.kind in "iuf" for name in law.columns):
            y, observed = law.read(table)
            values = np.where(observed[:, None], y, np.nan)
        else:
            values = table[list(law.columns)].to_numpy(float, na_value=np.nan)
        columns.update(zip(law.columns, values.T, strict=False))
    return columns


def by_row(columns: Mapping[str, np.ndarray]) -> dict[str, Variable]:
    return {
        name: Variable(values, (Axis("row", np.arange(values.shape[-1])),))
        for name, values in columns.items()
    }


def _predictor_axis(layout: Layout, name: str, labels: Sequence[str]) -> Axis:
    kind, states = layout.kind(labels[0]), layout.model.states
    if tuple(labels) == layout.transitions:
        return Axis("transition", labels)
    if list(labels) == [f"{kind}[{state}]" for state in states]:
        return Axis("state", states)
    return Axis(f"{name}_predictor", labels)
