"""The elephant's tensor model, written at the NumPyro level."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from common import ELEPHANT
from numpyro.distributions import constraints

import numpyro_tpsmooth as tps


def model(design, step, angle):
    gamma = tps.transition_matrix(tps.predictor("eta", design, size=2))
    mean, sd, concentration = (
        numpyro.param(name, jnp.ones(2), constraint=constraints.positive)
        for name in ("mean", "sd", "concentration")
    )
    laws = dist.Gamma((mean / sd) ** 2, mean / sd**2), dist.VonMises(0.0, concentration)
    log_probs = 0.0
    for law, values in zip(laws, (step, angle), strict=True):
        missing = np.isnan(values)[:, None]
        filled = np.where(missing, 1.0, values[:, None])
        log_probs += jnp.where(missing, 0.0, law.log_prob(filled))
    tps.hmm_factor("track", tps.stationary(gamma[:12], periodic=True), gamma, log_probs)


def fit(data, **options):
    design = tps.design(ELEPHANT, data, knots={"tod": (0, 24), "doy": (0, 366)})
    start = {"mean": [0.35, 1.1], "sd": [0.25, 0.75], "concentration": [0.2, 0.7]}
    return tps.efs(model, design, data["step"], data["angle"], start=start, **options)
