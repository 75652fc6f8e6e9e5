"""Not built yet."""

from numpyro_tpsmooth.results.fitted import Fitted


def simulate(self: Fitted) -> None:
    raise NotImplementedError


def predictive_check(self: Fitted) -> None:
    raise NotImplementedError
