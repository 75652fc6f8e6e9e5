"""Packages that only some users need."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}, which comes with the extra {extra!r}: "
            f'pip install "numpyro-tpsmooth[{extra}]", or pip install {module}.'
        ) from error
