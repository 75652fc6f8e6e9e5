"""Not built yet."""

from numpyro_tpsmooth.results.fitted import Fitted


def variance_components(self: Fitted) -> None:
    raise NotImplementedError
