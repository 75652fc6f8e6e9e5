"""Each row's distribution given all the other rows, before and after it.

These are the conditional distributions of Zucchini, MacDonald and Langrock (2016), Hidden Markov
Models for Time Series, chapter 5: mixtures, whose weights come from one forward-backward pass.
"""

import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Float

from numpyro_tpsmooth.markov.forward_backward import Chain, StatePosterior, forward_backward
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.devices import standard_promotion


@standard_promotion()
def leave_one_out(
    chain: Chain, state_posterior: StatePosterior | None = None
) -> Float[Array, " rows"]:
    """log p(y_t | all other y), and exactly zero where nothing is observed."""
    others = (state_posterior or forward_backward(chain)).log_given_others
    terms = logsumexp(others + chain.log_probs, axis=0) - logsumexp(others, axis=0)
    return jnp.where((chain.log_probs == 0).all(axis=0), 0.0, terms)
