"""Notices when a fitted model no longer reads what it was fitted to.

A result runs its model again. If a loop or a notebook has since given `design` another value, the
fitted coefficients would meet another basis, in silence.
"""

from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from numpyro_tpsmooth.autodiff.density import Density
from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.estimation.estimate import Estimate
from numpyro_tpsmooth.results.own_model.runs import compiled


class Captured:
    """The values of the outer variables that a model reads."""

    def __init__(self, density: Density, estimate: Estimate) -> None:
        self._density, self._estimate = density, estimate
        self._model = getattr(density.model, "args", [density.model])[0]
        self._values = dict(_variables(self._model, set()))

    def check(self) -> None:
        """Runs the model only if one of them has been assigned to."""
        now = dict(_variables(self._model, set()))
        changed = [name for (key, name), x in now.items() if self._values.get((key, name)) is not x]
        if changed and not np.isclose(self._log_likelihood(), self._estimate.log_likelihood, 1e-9):
            raise InputError(
                f"The model reads {sorted(set(changed))}, which changed after this fit, so it "
                "isn't the fitted model now. Put that back, or fit again and pass it as an "
                "argument: tps.efs(model, design, y)."
            )
        self._values = now

    def _log_likelihood(self) -> float:
        record = self._estimate.record
        run = compiled(lambda *point: self._density.evaluate(*point).log_likelihood)
        try:
            return float(run(record.vector, record.lambdas))
        except (TypeError, ValueError, LookupError, AssertionError):
            return np.nan


def _variables(model: Any, seen: set[int]) -> Iterator[tuple[tuple[int, str], Any]]:
    """Through handlers, `partial`, and the functions of the model's module that it calls."""
    while not isinstance(model, FunctionType) and (hasattr(model, "fn") or hasattr(model, "func")):
        model = model.fn if hasattr(model, "fn") else model.func
    if not isinstance(model, FunctionType) or id(model) in seen:
        return
    seen.add(id(model))
    found = {x: model.__globals__[x] for x in _names(model.__code__) if x in model.__globals__}
    for name, cell in zip(model.__code__.co_freevars, model.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            found[name] = cell.cell_contents
    for name, value in found.items():
        yield (id(model), name), value
        if isinstance(value, FunctionType) and value.__globals__ is model.__globals__:
            yield from _variables(value, seen)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)
