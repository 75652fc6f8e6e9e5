"""Linear predictors on a design, with their coefficients as sample sites."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula import Design
from numpyro_tpsmooth.formula.sites import (
    Site,
    coefficient_sites,
    gather,
    lambda_names,
    linear_predictor,
)
from numpyro_tpsmooth.primitives.likelihood import OneWeight
from numpyro_tpsmooth.primitives.prior import CoefficientPrior, SmoothingPrior
from numpyro_tpsmooth.runtime.arguments import is_whole
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.devices import standard_promotion


class PredictorCall(NamedTuple):
    """One call of `predictor`, after its sites have their values."""

    name: str
    """As it was given, without any `handlers.scope`."""
    design: Design
    size: int | None
    sites: list[Site]
    coefficients: list[Array]
    """The value of each of `sites`."""

    def on(self, design: Design) -> Array:
        """(size, rows), on the call's own design or on that design `at` another table."""
        count = self.size or 1
        coefficients = gather(self.sites, self.coefficients, count)
        eta = linear_predictor(design.terms, design.offset, coefficients)
        return jnp.zeros((count, design.rows)) + eta


Listener = Callable[[PredictorCall], Array | None]
_LISTENERS: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=())


@contextmanager
def on_predictors(listener: Listener) -> Iterator[None]:
    """Tell `listener` of each call of `predictor`. It may return a (size, rows) value for it.

    The innermost listener's value wins. This is no NumPyro handler, since users' handlers would
    then meet a kind of message that they don't know.
    """
    token = _LISTENERS.set((listener, *_LISTENERS.get()))
    try:
        yield
    finally:
        _LISTENERS.reset(token)


@standard_promotion()
def predictor(name: str, design: Design, size: int | None = None) -> Array:
    """Linear predictors on a design, with their coefficients as sample sites.

    Unpenalised coefficients are the site `"{name}.coef"`, under a flat prior. Each smooth is a
    site such as `"{name}.s(x)"`, under a `SmoothingPrior` whose lambdas are `numpyro.param`
    sites such as `"{name}[0]:s(x)"`. These sites belong to no row, so a plate or a mask of rows
    around the call leaves them as they are.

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
    call = PredictorCall(name, design, size, sites, values)
    answers = [listener(call) for listener in _LISTENERS.get()]
    eta = next((answer for answer in answers if answer is not None), None)
    eta = call.on(design) if eta is None else eta
    return eta[0] if size is None else eta.T


class Predictor(NamedTuple):
    """A predictor as a function of the vector of all latent sites."""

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
        prior = SmoothingPrior(site.penalty, weights)
    elif prior is None:
        prior = dist.ImproperUniform(constraints.real, (), site.shape)
    infer = {"block_plates": _EveryPlate()}
    with OneWeight():
        return numpyro.sample(site.name, CoefficientPrior(prior, site), infer=infer)


class _EveryPlate(tuple[str, ...]):
    """A plate passes over a site that has its name in `infer["block_plates"]`."""

    def __contains__(self, name: object) -> bool:
        return True
