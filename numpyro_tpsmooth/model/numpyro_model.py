"""A bound formula-level model as an ordinary NumPyro model."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from numpyro_tpsmooth.autodiff.density import Density
from numpyro_tpsmooth.markov.forward_backward import Chain
from numpyro_tpsmooth.markov.tight_loops import MatrixTable
from numpyro_tpsmooth.model.natural import natural_parameters
from numpyro_tpsmooth.model.predictors import Eta
from numpyro_tpsmooth.model.priors import Priors
from numpyro_tpsmooth.model.series import Series
from numpyro_tpsmooth.primitives import Site, chain_factor, lambda_sites, sample_site
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.devices import standard_promotion

OBSERVATIONS = "observations"
"""The site that holds the likelihood."""


@dataclass(frozen=True, eq=False)
class NumPyroModel:
    series: Series
    priors: Priors
    lambdas: Mapping[str, float]

    @standard_promotion()
    def __call__(self) -> None:
        series, sites = self._in_64_bits if jax.config.jax_enable_x64 else self._in_32_bits
        layout = series.layout
        distinct = lambda_sites(self.lambdas)
        lambdas = {name: distinct[tied] for name, tied in layout.ties.items()}
        values = [
            jnp.ravel(sample_site(site, lambdas, _prior_on(self.priors, positions)))
            for site, positions in sites.values()
        ]
        coefficients = jnp.concatenate(values or [jnp.zeros(0)])
        eta = {label: jnp.asarray(x) for label, x in series.predictors(coefficients).items()}
        for name, parameter in natural_parameters(series, eta).items():
            numpyro.deterministic(name, parameter.values)
        # With no predictor at all, nothing else would make the chain use JAX.
        chain, table = self._chain(series, coefficients, eta or {"": jnp.zeros(1)})
        final = series.transitions.in_probabilities(chain)
        chain_factor(OBSERVATIONS, final, table=table if final is chain else None)

    def _chain(
        self, series: Series, coefficients: Array, eta: Eta[Array]
    ) -> tuple[Chain[Array], MatrixTable | None]:
        return series.chain(eta), None

    @property
    def _in_64_bits(self) -> tuple[Series, dict[str, tuple[Site, np.ndarray]]]:
        return self.series, self.series.layout.sites

    @cached_property
    def _in_32_bits(self) -> tuple[Series, dict[str, tuple[Site, np.ndarray]]]:
        """A copy, since JAX remembers the precision in which it first saw an array."""
        layout = self.series.layout
        return deepcopy(self._in_64_bits, {id(layout): layout, id(layout.model): layout.model})


class _SitePrior(dist.Distribution):
    """Independent entries, some of which are flat."""

    support = constraints.independent(constraints.real, 2)
    pytree_aux_fields = ("priors",)

    def __init__(self, priors: Priors, shape: tuple[int, ...]) -> None:
        self.priors = priors
        super().__init__((), shape)

    def log_prob(self, value: Array) -> Array:
        return self.priors.log_prob(jnp.reshape(value, (*np.shape(value)[:-2], -1)))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        chosen, priors = self.priors.chosen, self.priors.distributions
        if (chosen < 0).any():
            raise NotImplementedError(
                f"{(chosen < 0).sum()} of its {len(chosen)} coefficients have a flat prior, which "
                "is improper. Give `priors` for them all."
            )
        pairs = zip(chosen, jax.random.split(key, len(chosen)), strict=True)
        draws = jnp.stack([priors[k].sample(own, sample_shape) for k, own in pairs], axis=-1)
        return draws.reshape(self.shape(sample_shape))


def _prior_on(priors: Priors, positions: np.ndarray) -> dist.Distribution | None:
    chosen = priors.chosen[positions.ravel()]
    own = Priors(priors.distributions, chosen)
    return _SitePrior(own, positions.shape) if (chosen >= 0).any() else None


def density_of(model: NumPyroModel) -> Density:
    """What `inspect_model` would find, read from the layout, so that nothing compiles."""
    layout = model.series.layout
    positions = {name: where for name, (_, where) in layout.sites.items()}
    holders = {
        name: (np.array(j), np.array(model.lambdas[name]))
        for j, name in enumerate(layout.penalties.names)
    }
    return Density(model, positions, layout.penalties, holders, model.series.rows)
