"""Each row's distribution given all the other rows, before and after it.

These are the conditional distributions of Zucchini, MacDonald and Langrock (2016), Hidden Markov
Models for Time Series, chapter 5: mixtures, whose weights come from one forward-backward pass.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float

from numpyro_tpsmooth.markov.forward_backward import (
    Chain,
    StatePosterior,
    forward_backward,
    forward_backward_in_logs,
    has_few_states,
)
from numpyro_tpsmooth.markov.tight_loops import MatrixTable, Steps, scaled_recursions
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.devices import standard_promotion


class LeftOut(NamedTuple):
    terms: Float[Array, " rows"]
    """log p(y_t | all other y), and exactly zero where a row says nothing that the others don't."""
    log_given_others: Float[Array, "states rows"]
    smoothed_probs: Float[Array, "states rows"]


@standard_promotion()
def leave_one_out(chain: Chain[Array], table: MatrixTable | None = None) -> LeftOut:
    """In JAX. It is quicker if `table` holds the chain's distinct matrices."""

    def read(found: StatePosterior[Array]) -> LeftOut:
        others = found.log_given_others
        terms = logsumexp(others + chain.log_probs, axis=0) - logsumexp(others, axis=0)
        return LeftOut(terms, others, found.smoothed_probs)

    def scaled() -> LeftOut:
        others = own.predicted * own.backward
        terms = own.log_predictive - jnp.log(reduce(jnp.add, others))
        return LeftOut(terms, jnp.log(others), others * own.update)

    if has_few_states(chain):
        steps = Steps.of(chain.initial, chain.gamma, chain.first, table)
        own = scaled_recursions(steps, jnp.asarray(chain.log_probs))
        exact = jnp.isfinite(own.log_likelihood)
        found = jax.lax.cond(exact, scaled, lambda: read(forward_backward_in_logs(chain)))
    else:
        found = read(forward_backward(chain))
    return found._replace(terms=jnp.where(_implied(chain, found), 0.0, found.terms))


def _implied(chain: Chain[Array], found: LeftOut) -> Array:
    """Rows that are missing, or rule out only what the others do, as "alive" before a later visit.

    Their terms would be rounding noise. The recursions round an impossible state up a little.
    """
    others = found.log_given_others
    least = reduce(jnp.maximum, others) + np.log(np.finfo(others.dtype).tiny) / 3
    impossible = (others < least) & (chain.log_probs == -jnp.inf)
    return reduce(jnp.logical_and, (chain.log_probs == 0) | impossible)
