"""Not built yet."""

from numpyro_tpsmooth.results.fitted import Fitted


def predict(self: Fitted) -> None:
    raise NotImplementedError
