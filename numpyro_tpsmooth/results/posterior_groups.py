"""The formula level's names and values for what ArviZ holds."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from numpyro_tpsmooth.model.binding import Binding
from numpyro_tpsmooth.model.layout import Layout
from numpyro_tpsmooth.model.natural import natural_parameters
from numpyro_tpsmooth.model.series import Series
from numpyro_tpsmooth.posterior.arviz_adapter import Axis, Variable
from numpyro_tpsmooth.runtime.progress import Progress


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


def observed_columns(binding: Binding) -> dict[str, np.ndarray]:
    """As `responses`, but NaN too where a value has no part in the likelihood, for lack of lags."""
    columns: dict[str, np.ndarray] = {}
    for emission in binding.series.emissions:
        values = binding.tracks.restore(np.where(emission.observed[:, None], emission.y, np.nan))
        columns.update(zip(emission.law.columns, values.T, strict=False))
    return columns


def loo_replicates(
    binding: Binding, vectors: np.ndarray, states: np.ndarray, seed: int, progress: bool
) -> dict[str, np.ndarray]:
    """`vectors`, `states` and the results have the chain and the draw as their first axes."""
    rng, shape = np.random.default_rng([seed, 1]), vectors.shape[:2]
    columns = {name: np.empty(states.shape) for name in observed_columns(binding)}
    with Progress("Simulating", "draw", progress, shape[0] * shape[1]) as bar:
        for at in np.ndindex(shape):
            for name, values in _drawn_in(states[at], binding, vectors[at], rng).items():
                columns[name][at] = values
            bar.advance()
    return columns


def _drawn_in(
    states: np.ndarray, binding: Binding, coefficients: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """New responses for states in track order. Lags keep their observed values, as covariates."""
    series = binding.series
    columns: dict[str, np.ndarray] = {}
    eta = series.predictors(coefficients)
    for emission in series.emissions:
        by_state = [emission.arguments(eta, state) for state in range(series.states)]
        choices = (np.stack(np.broadcast_arrays(*x)) for x in zip(*by_state, strict=True))
        own = [np.take_along_axis(x, states[None], axis=0)[0] for x in choices]
        values = binding.tracks.restore(emission.law.draw(own, emission.y, rng))
        columns.update(zip(emission.law.columns, values.T, strict=False))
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
