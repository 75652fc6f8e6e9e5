"""The smoothing prior, as a NumPyro distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula.sites import Site
from numpyro_tpsmooth.penalty import Penalty
from numpyro_tpsmooth.runtime.arrays import Array, fresh
from numpyro_tpsmooth.runtime.devices import standard_promotion


class ImproperPriorError(InputError, NotImplementedError):
    """NumPyro's starting strategies catch the second, and then start the site another way."""


class SmoothingPrior(dist.Distribution):
    """The improper Gaussian with precision `sum(lambdas[j] * penalties[j])`.

    It is a normalised density on the precision's range, and flat on its null space. If there is
    none, the prior is proper and can be drawn from.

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

    @standard_promotion()
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        penalty = self.penalty
        if penalty.rank < penalty.width:
            raise ImproperPriorError(
                f"The smoothing prior is improper: it leaves {penalty.width - penalty.rank} of its "
                f"{penalty.width} directions unpenalised. Choose a penalty with no null space, as "
                'bs="re" and bs="cc" have, or give the site a value by handlers.condition.'
            )
        normal = jax.random.normal(key, self.shape(sample_shape))
        precision = jnp.tensordot(self.lambdas, fresh(penalty.matrices), axes=1)
        if penalty.diagonal:
            return normal / jnp.sqrt(precision)
        return jnp.linalg.solve(jnp.linalg.cholesky(precision).mT, normal[..., None])[..., 0]


class CoefficientPrior(dist.Independent):
    """The prior of one site of coefficients, as a single event, with the site's layout."""

    layout: Site | None = None
    """Lost where JAX takes the distribution apart, as in a `scan`."""

    def __init__(self, prior: dist.Distribution, layout: Site) -> None:
        self.layout = layout
        super().__init__(prior, len(prior.batch_shape))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        name = "a site of coefficients" if self.layout is None else repr(self.layout.name)
        try:
            return self.base_dist.sample(key, sample_shape)
        except NotImplementedError as error:
            reason = str(error) or (
                "Its prior is flat, and so improper. Give tps.HMM `priors` for it, or give the "
                "site a value by handlers.condition or posterior draws."
            )
            raise ImproperPriorError(f"The prior of {name} can't be drawn from. {reason}") from None

    def sample_with_intermediates(
        self, key: Array, sample_shape: tuple[int, ...] = ()
    ) -> tuple[Array, list[Array]]:
        return self.sample(key, sample_shape), []

    def mask(self, mask: Array) -> dist.Distribution:
        """Coefficients belong to no row, so a mask of rows passes them by."""
        return self if np.ndim(mask) else super().mask(mask)
