"""A bound formula-level model as an ordinary NumPyro model."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpyro

from numpyro_tpsmooth.arrays import Array
from numpyro_tpsmooth.model.priors import Priors
from numpyro_tpsmooth.model.series import Eta, Series, stack
from numpyro_tpsmooth.primitives import chain_factor, lambda_sites, sample_site


@dataclass(frozen=True, eq=False)
class NumPyroModel:
    series: Series
    priors: Priors
    lambdas: Mapping[str, float]

    def __call__(self) -> None:
        layout = self.series.layout
        distinct = lambda_sites(self.lambdas)
        lambdas = {name: distinct[tied] for name, tied in layout.ties.items()}
        values = [
            jnp.ravel(sample_site(site, lambdas, self.priors.on_site(positions)))
            for site, positions in layout.sites.values()
        ]
        eta = self.series.predictors(jnp.concatenate(values))
        eta = {label: jnp.asarray(values) for label, values in eta.items()}
        for name, value in natural_parameters(self.series, eta).items():
            numpyro.deterministic(name, value)
        chain_factor("observations", self.series.chain(eta))


def natural_parameters(series: Series, eta: Eta) -> dict[str, Array]:
    """Those that are the same at every row: a vector over states each, and `"gamma"`."""
    layout, result = series.layout, {}
    if layout.transitions and not series.varies and layout.model.time is None:
        result["gamma"] = layout.link.matrices(stack(eta, layout.transitions), None)[..., 0]
    return result
