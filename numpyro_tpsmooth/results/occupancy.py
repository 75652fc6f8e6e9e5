"""Not built yet."""

from numpyro_tpsmooth.results.fitted import Fitted


def occupancy(self: Fitted) -> None:
    raise NotImplementedError


def dwell_times(self: Fitted) -> None:
    raise NotImplementedError
