"""Not built yet."""

from numpyro_tpsmooth.results.fitted import Fitted


def summary(self: Fitted) -> None:
    raise NotImplementedError
