"""Not built yet."""

from numpyro_tpsmooth.results.fitted import Fitted


def residuals(self: Fitted) -> None:
    raise NotImplementedError
