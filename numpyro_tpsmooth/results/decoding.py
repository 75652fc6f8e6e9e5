"""Not built yet."""

from numpyro_tpsmooth.results.fitted import Fitted


def decode(self: Fitted) -> None:
    raise NotImplementedError


def state_probs(self: Fitted) -> None:
    raise NotImplementedError


def state_paths(self: Fitted) -> None:
    raise NotImplementedError


def score(self: Fitted) -> None:
    raise NotImplementedError
