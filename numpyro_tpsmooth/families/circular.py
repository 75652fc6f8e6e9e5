"""Distributions of angles. The mean has the identity link, so it can move past pi."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy

from numpyro_tpsmooth.families.family import PlainFamily, Setting
from numpyro_tpsmooth.families.law import Eta, Faults, Guess, Law, ScalarLaw
from numpyro_tpsmooth.families.links import IDENTITY, LOG, LOGIT, Link
from numpyro_tpsmooth.families.special import HALF_LOG_2PI, log_i0e
from numpyro_tpsmooth.runtime.arrays import Array, Same, namespace


def wrap(angle: Same) -> Same:
    """The same angle on (-pi, pi]."""
    return angle - 2 * np.pi * namespace(angle).ceil((angle - np.pi) / (2 * np.pi))


def angle_faults(values: np.ndarray) -> Faults:
    yield (
        np.abs(values) > 6.3,  # 2 pi, however it was rounded
        "angles beyond 2 pi",
        "They look like degrees, and must be radians: convert them with numpy.radians.",
    )


class AngularLaw(ScalarLaw):
    """A distribution on the circle, symmetric about its mean."""

    angular = True
    circular = ("mean",)

    @abstractmethod
    def centred_cdf(self, eta: Eta, angle: np.ndarray) -> np.ndarray:
        """The distribution function on [-pi, pi], were the mean zero."""

    @abstractmethod
    def concentration(self, length: float) -> float:
        """About the concentration at which this is the mean resultant length."""

    @abstractmethod
    def resultant(self, eta: Eta) -> Array:
        """The mean resultant length."""

    def natural(self, eta: Eta) -> dict[str, Array]:
        return super().natural(eta) | {"mean": wrap(eta[0])}

    def faults(self, values: np.ndarray) -> Faults:
        return angle_faults(values)

    def read(self, frame: pd.DataFrame, *, responses: bool = True) -> tuple[np.ndarray, np.ndarray]:
        y, observed = super().read(frame, responses=responses)
        return wrap(y), observed

    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        def unwound(angle: Array) -> np.ndarray:
            turns = np.round((angle - wrap(angle)) / (2 * np.pi))
            return turns + self.centred_cdf(eta, np.asarray(wrap(angle)))

        return np.clip(unwound(y[..., 0] - eta[0]) - unwound(-np.pi - eta[0]), 0, 1)

    def expectation(self, eta: Eta, y: np.ndarray) -> Array:
        return wrap(eta[0])

    def features(self, y: np.ndarray) -> np.ndarray:
        return np.column_stack([np.cos(y[:, 0]), np.sin(y[:, 0])])

    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        cosine, sine = weights @ self.features(y)
        mean = known.get(0, np.arctan2(sine, cosine))
        length = cosine * np.cos(mean) + sine * np.sin(mean)
        return mean, self.concentration(np.clip(length, 0.02, 1 - 1e-6))

    def location(self, eta: Eta) -> float:
        # Means are often fixed alike. The concentration then breaks the tie.
        return float(wrap(eta[0]) + 1e-9 * self.resultant(eta))

    def spread(self, eta: Eta) -> float:
        return float(np.sqrt(2 * (1 - self.resultant(eta))))


class VonMisesLaw(AngularLaw):
    predictors: ClassVar = {"mean": IDENTITY, "concentration": LOG}

    def log_prob(self, eta: Eta, y: Array) -> Array:
        decay = jnp.exp(eta[1]) * (1 - jnp.cos(y[..., 0] - eta[0]))
        return -decay - (log_i0e(eta[1]) + 2 * HALF_LOG_2PI)

    def centred_cdf(self, eta: Eta, angle: np.ndarray) -> np.ndarray:
        from scipy.stats import vonmises

        return vonmises.cdf(angle, np.maximum(np.exp(eta[1]), 1e-300))

    def sample(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> Array:
        return wrap(eta[0] + rng.vonmises(0.0, np.exp(eta[1]), y.shape[:-1]))

    def concentration(self, length: float) -> float:
        return length * (2 - length**2) / (1 - length**2)

    def resultant(self, eta: Eta) -> Array:
        return scipy.special.i1e(np.exp(eta[1])) / scipy.special.i0e(np.exp(eta[1]))


class WrappedCauchyLaw(AngularLaw):
    """With r = (1 - rho) / (1 + rho), the tangent of half the angle is Cauchy with scale r."""

    predictors: ClassVar = {"mean": IDENTITY, "concentration": LOGIT}

    def log_prob(self, eta: Eta, y: Array) -> Array:
        scale, sine = self._scale(eta), jnp.sin((y[..., 0] - eta[0]) / 2)
        return jnp.log(scale / (2 * np.pi)) - jnp.log(scale**2 + (1 - scale**2) * sine**2)

    def centred_cdf(self, eta: Eta, angle: np.ndarray) -> np.ndarray:
        return 0.5 + np.arctan2(np.sin(angle / 2), self._scale(eta) * np.cos(angle / 2)) / np.pi

    def sample(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> Array:
        return wrap(eta[0] + 2 * np.arctan(self._scale(eta) * rng.standard_cauchy(y.shape[:-1])))

    def concentration(self, length: float) -> float:
        return length

    def resultant(self, eta: Eta) -> Array:
        return LOGIT.to_natural(eta[1])

    def _scale(self, eta: Eta) -> Array:
        return 1 / (1 + 2 * LOG.to_natural(eta[1]))


@dataclass(frozen=True)
class BiasedLaw(AngularLaw):
    """A biased walk's turn: its mean is drawn from straight ahead toward some angles z.

    It is atan2(sum of b sin z, 1 + sum of b cos z), as in Rivest and others (2016). After the
    base's two predictors, of which the first is added to that mean, come each b and its z.
    """

    base: AngularLaw
    angles: tuple[str, ...]

    @property
    def predictors(self) -> Mapping[str, Link]:
        names = (f"toward({z}){part}" for z in self.angles for part in ("", ".angle"))
        return {**self.base.predictors, **dict.fromkeys(names, IDENTITY)}

    @property
    def kernel(self) -> Law:
        numbers = tuple(map(str, range(len(self.angles))))
        return BiasedLaw(("0",), replace(self.base, columns=("0",)), numbers)

    def directions(self, eta: Eta) -> dict[str, Array]:
        return {"mean": eta[0] + namespace(*eta).arctan2(*self.heading(eta))}

    def heading(self, eta: Eta) -> tuple[Array, Array]:
        """The sum of the biases and of persistence: to the left, and ahead."""
        xp, biases = namespace(*eta), list(zip(eta[2::2], eta[3::2], strict=True))
        left, ahead = (sum(b * part(z) for b, z in biases) for part in (xp.sin, xp.cos))
        return xp.asarray(left), xp.asarray(1 + ahead)

    def natural(self, eta: Eta) -> dict[str, Array]:
        strengths = zip(self.parameters[2::2], eta[2::2], strict=True)
        return self.base.natural(self._of_base(eta)) | dict(strengths)

    def log_prob(self, eta: Eta, y: Array) -> Array:
        return self.base.log_prob(self._of_base(eta), y)

    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        return self.base.cdf(self._of_base(eta), y)

    def centred_cdf(self, eta: Eta, angle: np.ndarray) -> np.ndarray:
        return self.base.centred_cdf(eta, angle)

    def sample(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> Array:
        return self.base.sample(self._of_base(eta), y, rng)

    def expectation(self, eta: Eta, y: np.ndarray) -> Array:
        return self.base.expectation(self._of_base(eta), y)

    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        return *self.base.estimate(y, weights, known), *[0.0, 0.0] * len(self.angles)

    def concentration(self, length: float) -> float:
        return self.base.concentration(length)

    def resultant(self, eta: Eta) -> Array:
        return self.base.resultant(eta)

    def _of_base(self, eta: Eta) -> Eta:
        return self.directions(eta)["mean"], eta[1]


@dataclass(frozen=True, repr=False)
class VonMises(PlainFamily):
    """The von Mises distribution, for angles in radians.

    Parameters
    ----------
    mean, concentration : None, number, formula, or a list of these by state
        The mean direction (identity link, reported on (-pi, pi]) and kappa (log link).
        With `toward(z)` in the mean's formula, the walk is biased toward the angle `z`.
    """

    mean: Setting = None
    concentration: Setting = None
    law = VonMisesLaw


@dataclass(frozen=True, repr=False)
class WrappedCauchy(PlainFamily):
    """The wrapped Cauchy distribution, for angles in radians: more peaked than the von Mises.

    Parameters
    ----------
    mean, concentration : None, number, formula, or a list of these by state
        The mean direction (identity link, reported on (-pi, pi]) and the mean resultant length
        rho, between 0 and 1 (logit link). The mean's formula may hold `toward(z)`.
    """

    mean: Setting = None
    concentration: Setting = None
    law = WrappedCauchyLaw
