"""The formula level's names for what ArviZ holds."""

from collections.abc import Sequence

import numpy as np

from numpyro_tpsmooth.inference.arviz_adapter import Axis, Variable
from numpyro_tpsmooth.model.binding import Binding
from numpyro_tpsmooth.model.layout import Layout
from numpyro_tpsmooth.model.natural import natural_parameters
from numpyro_tpsmooth.model.series import Series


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


def observed_data(binding: Binding) -> dict[str, Variable]:
    """The responses in the table's order. Categories go by their positions among the levels."""
    rows, columns = (Axis("row", np.arange(binding.series.rows)),), {}
    for emission in binding.series.emissions:
        values = binding.tracks.restore(np.where(emission.observed[:, None], emission.y, np.nan))
        for k, name in enumerate(emission.law.columns):
            columns[name] = Variable(values[:, k], rows)
    return columns


def _predictor_axis(layout: Layout, name: str, labels: Sequence[str]) -> Axis:
    kind, states = layout.kind(labels[0]), layout.model.states
    if tuple(labels) == layout.transitions:
        return Axis("transition", labels)
    if list(labels) == [f"{kind}[{state}]" for state in states]:
        return Axis("state", states)
    return Axis(f"{name}_predictor", labels)
