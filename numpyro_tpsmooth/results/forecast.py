"""Not built yet."""

from numpyro_tpsmooth.results.fitted import Fitted


def forecast(self: Fitted) -> None:
    raise NotImplementedError
