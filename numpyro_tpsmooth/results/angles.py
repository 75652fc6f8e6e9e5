"""A circle has no first point, so an angle's distribution function starts at a chosen cut."""

import numpy as np

from numpyro_tpsmooth.families.circular import AngularLaw, wrap
from numpyro_tpsmooth.families.law import Eta, Law, ScalarLaw


def mean_vector(law: Law, eta: Eta) -> np.ndarray:
    """E exp(iY), whose argument is the mean direction."""
    if isinstance(law, AngularLaw):
        return np.asarray(law.resultant(eta) * np.exp(1j * law.directions(eta)["mean"]))
    edges = np.linspace(-np.pi, np.pi, 361)
    at_most = law.cdf_limits([value[..., None] for value in eta], edges[:, None])[1][..., 0]
    return np.diff(at_most) @ np.exp(0.5j * (edges[1:] + edges[:-1]))


def unwound_cdf(law: ScalarLaw, eta: Eta, angle: np.ndarray) -> np.ndarray:
    """Rises by one with each turn, so that a difference is the probability of an arc."""
    inside = wrap(angle)
    return np.round((angle - inside) / (2 * np.pi)) + law.cdf(eta, inside[..., None])
