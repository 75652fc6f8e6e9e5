"""The smoothing prior, as a NumPyro distribution."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula.sites import Site
from numpyro_tpsmooth.penalty import Penalty
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.devices import standard_promotion


class SmoothingPrior(dist.Distribution):
    """The improper Gaussian with precision `sum(lambdas[j] * penalties[j])`.

    It is a normalised density on the precision's range, and flat on its null space.

    Parameters
    ----------
    penalties
        A positive semi-definite matrix, or a list of them, or a list of their diagonals.
    lambdas
        One for each penalty, on the last axis. Earlier axes are batch axes. `efs` estimates
        those that are `numpyro.param` sites.

    Examples
    --------
    >>> import numpy as np, numpyro_tpsmooth as tps
    >>> second = np.diff(np.eye(5), 2, axis=0)
    >>> prior = tps.SmoothingPrior(second.T @ second, 10.0)
    >>> bool(prior.log_prob(np.arange(5.0)) == prior.log_prob(np.zeros(5)))
    True
    """

    arg_constraints = {"lambdas": constraints.independent(constraints.positive, 1)}  # noqa: RUF012
    support = constraints.real_vector
    pytree_aux_fields = ("penalty",)

    def __init__(self, penalties: Any, lambdas: Any, *, validate_args: bool | None = None) -> None:
        self.penalty = penalties if isinstance(penalties, Penalty) else Penalty.of(penalties)
        self.lambdas = jnp.atleast_1d(jnp.asarray(lambdas, dtype=float))
        if self.lambdas.shape[-1] != self.penalty.count:
            raise InputError(
                f"SmoothingPrior has {self.penalty.count} penalties, but the last axis of "
                f"`lambdas` has length {self.lambdas.shape[-1]}. Give one lambda for each penalty."
            )
        shapes = self.lambdas.shape[:-1], (self.penalty.width,)
        super().__init__(*shapes, validate_args=validate_args)

    @standard_promotion()
    def log_prob(self, value: Array) -> Array:
        value = jnp.asarray(value)
        roughness = (self.penalty.times(value) * value[..., None, :]).sum(axis=-1)
        scale = self.penalty.log_determinant(self.lambdas) - self.penalty.rank * np.log(2 * np.pi)
        return (scale - (self.lambdas * roughness).sum(axis=-1)) / 2

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        raise NotImplementedError(
            "A smoothing prior is improper and can't be drawn from. Give its site a value, with "
            "handlers.substitute or with posterior draws."
        )


class CoefficientPrior(dist.Independent):
    """The prior of one site of coefficients, as a single event, with the site's layout."""

    layout: Site | None = None
    """Lost where JAX takes the distribution apart, as in a `scan`."""

    def __init__(self, prior: dist.Distribution, layout: Site) -> None:
        self.layout = layout
        super().__init__(prior, len(prior.batch_shape))

    def mask(self, mask: Array) -> dist.Distribution:
        """Coefficients belong to no row, so a mask of rows passes them by."""
        return self if np.ndim(mask) else super().mask(mask)
