"""Linear predictors on a design, with their coefficients as sample sites."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.primitives import apply_stack

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula import Design
from numpyro_tpsmooth.formula.sites import (
    Site,
    coefficient_sites,
    gather,
    lambda_names,
    linear_predictor,
)
from numpyro_tpsmooth.primitives.prior import SmoothingPrior
from numpyro_tpsmooth.runtime.arguments import is_whole
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.devices import standard_promotion


@standard_promotion()
def predictor(name: str, design: Design, size: int | None = None) -> Array:
    """Linear predictors on a design, with their coefficients as sample sites.

    Unpenalised coefficients are the site `"{name}.coef"`, under a flat prior. Each smooth is a
    site such as `"{name}.s(x)"`, under a `SmoothingPrior` whose lambdas are `numpyro.param`
    sites such as `"{name}[0]:s(x)"`.

    Parameters
    ----------
    name
        The start of the sites' names.
    design
        From `design`.
    size
        How many predictors, each with its own coefficients and lambdas.

    Returns
    -------
    Array
        Of shape (rows, size), or (rows,) if `size` is left out.
    """
    if not isinstance(design, Design):
        raise InputError(f"The predictor {name!r} needs the result of tps.design(formula, table).")
    if size is not None and (not is_whole(size, booleans=True) or size < 1):
        raise InputError(f"The predictor {name!r} needs a positive whole size, not {size!r}.")
    labels = [name] if size is None else [f"{name}[{k}]" for k in range(size)]
    sites = coefficient_sites(name, labels, design)
    lambdas = lambda_sites(dict.fromkeys(lambda_names(sites, labels), 1.0))
    values = [sample_site(site, lambdas) for site in sites]

    def product() -> Array:
        eta = linear_predictor(design.terms, design.offset, gather(sites, values, len(labels)))
        return jnp.zeros((len(labels), design.rows)) + eta

    # `efs` listens for this message, to differentiate in the predictor instead of its coefficients.
    message = {"type": "predictor", "fn": product, "args": (), "kwargs": {}, "value": None}
    about = {"design": design, "size": len(labels), "sites": sites, "coefficients": values}
    eta = apply_stack(message | about)["value"]
    return eta[0] if size is None else eta.T


class Predictor(NamedTuple):
    """One call of `predictor`."""

    design: Design
    positions: np.ndarray
    """In the vector: a row for each predictor and a column for each of the design's."""

    def at(self, vector: np.ndarray, *, offset: bool = True) -> np.ndarray:
        """Of shape (size, rows). Without the offset, it is the change along a direction."""
        design = self.design
        eta = linear_predictor(
            design.terms, design.offset if offset else None, vector[self.positions]
        )
        return np.broadcast_to(eta, (len(eta), design.rows))

    def vector_gradient(self, eta_gradient: np.ndarray, size: int) -> np.ndarray:
        """From a derivative in each row of the predictors to that in a vector of this size."""
        parts = np.hstack([term.matrix.transpose_dot(eta_gradient) for term in self.design.terms])
        return np.bincount(self.positions.ravel(), parts.ravel(), size)


def lambda_sites(values: Mapping[str, float]) -> dict[str, Array]:
    return {
        name: numpyro.param(name, value, constraint=constraints.positive)
        for name, value in values.items()
    }


def sample_site(
    site: Site, lambdas: Mapping[str, Array], prior: dist.Distribution | None = None
) -> Array:
    if site.penalty is not None:
        weights = [[lambdas[name] for name in row] for row in site.lambdas]
        prior = SmoothingPrior(site.penalty, weights).to_event(1)
    elif prior is None:
        prior = dist.ImproperUniform(constraints.real, (), site.shape)
    return numpyro.sample(site.name, prior, infer={"layout": site})
