"""Not built yet."""

from numpyro_tpsmooth.results.fitted import Fitted


def compare(self: Fitted) -> None:
    raise NotImplementedError
