"""Runs a fitted NumPyro model again: at other coefficients, and with other predictors."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpyro.primitives import Messenger

from numpyro_tpsmooth.autodiff.density import Density
from numpyro_tpsmooth.formula import Design
from numpyro_tpsmooth.formula.sites import Group, gather
from numpyro_tpsmooth.primitives.predictors import PredictorCall, on_predictors
from numpyro_tpsmooth.primitives.sites import chain_of, layout_of
from numpyro_tpsmooth.runtime.arrays import Array, fresh
from numpyro_tpsmooth.runtime.devices import own_settings


class Call(NamedTuple):
    """A call of `predictor` whose coefficients are all estimated."""

    number: int
    """Among all the model's calls."""
    group: Group
    """Under the names that any `handlers.scope` gives."""
    design: Design
    sized: bool


class Outline(NamedTuple):
    calls: list[Call]
    values: list[str]
    """The latent and deterministic sites."""
    chains: dict[str, int]
    """Each hidden chain's site, and its number of states."""
    rows: set[int]
    """Of the designs, the chains and the other observed sites."""


@dataclass(frozen=True, eq=False)
class Runs:
    density: Density
    mode: np.ndarray
    lambdas: np.ndarray

    def site(self, name: str, vector: Array, etas: Mapping[int, Array]) -> dict[str, Any]:
        """Inside `jax.jit`: one site, with some calls of `predictor` given their (size, rows).

        The model stops there, since what follows may need the fitted table's rows.
        """

        def until_site() -> None:
            numbers = count()
            with suppress(_Reached), on_predictors(lambda _: etas.get(next(numbers))), _Stop(name):
                self.density.model()

        density = replace(self.density, model=until_site)
        return density.evaluate(vector, self.lambdas, chains=False).trace[name]

    @cached_property
    def outline(self) -> Outline:
        outline, calls = Outline([], [], {}, set()), list[PredictorCall]()

        def run(vector: Array) -> None:
            with on_predictors(calls.append):
                trace = self.density.evaluate(vector, self.lambdas, chains=False).trace
            for name, site in trace.items():
                if name in self.density.positions or site["type"] == "deterministic":
                    outline.values.append(name)
                elif (chain := chain_of(site)) is not None:
                    outline.chains[name] = len(chain.initial)
                    outline.rows.add(len(chain.first))
                elif site.get("is_observed"):
                    outline.rows.update(np.shape(site["value"])[:1])
            names = {(id(layout_of(x)), id(x["value"])): name for name, x in trace.items()}
            for number, call in enumerate(calls):
                outline.rows.add(call.design.rows)
                pairs = zip(call.sites, call.coefficients, strict=True)
                own = [names.get((id(site), id(value)), "") for site, value in pairs]
                if own and set(own) <= self.density.positions.keys():
                    group = _group(call, own, self.density.positions)
                    outline.calls.append(Call(number, group, call.design, call.size is not None))

        with own_settings():
            jax.eval_shape(run, self.mode)
        return outline


def call_model(model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    def prepared(value: Any) -> Any:
        value = value.to_numpy() if isinstance(value, pd.Series) else value
        return fresh(value) if isinstance(value, np.ndarray) else value

    return model(*map(prepared, args), **{name: prepared(x) for name, x in kwargs.items()})


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """In 64 bits, from NumPy to NumPy."""
    jitted = jax.jit(function)

    def run(*arguments: Any) -> Any:
        with own_settings():
            return jax.device_get(jitted(*arguments))

    return run


def _group(call: PredictorCall, names: Sequence[str], positions: Mapping[str, np.ndarray]) -> Group:
    scope = names[0].removesuffix(call.sites[0].name)
    sites = tuple(
        site._replace(
            name=name, labels=tuple(scope + x for x in site.labels), lambdas=scope + site.lambdas
        )
        for site, name in zip(call.sites, names, strict=True)
    )
    name = scope + call.name
    labels = (name,) if call.size is None else tuple(f"{name}[{k}]" for k in range(call.size))
    places = gather(sites, [positions[x] for x in names], len(labels))
    # One formula on two tables has two bases, so each call's design goes by the call's name.
    return Group(name, labels, name, sites, places)


class _Reached(Exception):
    pass


class _Stop(Messenger):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg.get("name") == self.name and msg["type"] != "plate":
            raise _Reached
