"""The package's own error and warning."""

import functools
import inspect
import os
import warnings

_NOT_THE_USERS = os.path.dirname(__file__) + os.sep, functools.__file__
"""The package, and `cached_property` between its calls."""


class InputError(ValueError):
    """A table, formula, argument or file that can't be used. The message gives the remedy."""


class ModelWarning(UserWarning):
    """A result that stands, but that needs a look before it is trusted."""


def warn(message: str) -> None:
    """Give a `ModelWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelWarning, stacklevel=level)
