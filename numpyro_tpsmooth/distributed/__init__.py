"""One fit over several processes, each with tracks of its own, on `jax.distributed`.

Every process runs the same search. They agree on knots, levels, constraints and starting values,
and then add up their log-likelihoods, gradients and Hessians.
"""
