"""The hidden series of one `HiddenMarkov` or `hmm_factor` site, and new series from the first."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.markov.forward_backward import Chain
from numpyro_tpsmooth.model.emissions import Emission
from numpyro_tpsmooth.primitives.hidden_markov import draw_series, prior_chain
from numpyro_tpsmooth.primitives.sites import chain_of, hidden_markov_of, streams_of
from numpyro_tpsmooth.primitives.streams import Stream
from numpyro_tpsmooth.results.hidden_series import HiddenSeries
from numpyro_tpsmooth.results.inputs import with_columns
from numpyro_tpsmooth.results.own_model.runs import Runs, compiled
from numpyro_tpsmooth.results.own_model.streams import column_means, emissions_of
from numpyro_tpsmooth.runtime.arrays import Array, namespace
from numpyro_tpsmooth.tables import Tracks


@dataclass(frozen=True, eq=False)
class SiteSeries(HiddenSeries):
    runs: Runs
    name: str
    chain_at: Callable[[np.ndarray], Chain]
    streams: Sequence[Stream]
    """At the mode."""
    columns: Sequence[str]
    """The streams' own, in `frame`."""

    @classmethod
    def of(cls, runs: Runs, name: str, tables: Sequence[pd.DataFrame]) -> "SiteSeries":
        """The first of the `tables` with the chain's rows gives them their index and columns."""
        given: list[np.ndarray] = []

        def read(vector: Array) -> tuple[list[Stream], Array | None]:
            site = runs.site(name, vector, {})
            streams, own = streams_of(site), hidden_markov_of(site)
            known = None if own is None else prior_chain(own, len(streams[0].values)).log_probs == 0
            if own is not None and own._track is not None and namespace(own._track) is np:
                given.append(np.asarray(own._track))
            return streams, known

        chain_at = compiled(lambda vector: chain_of(runs.site(name, vector, {})))
        (streams, allowed), first = compiled(read)(runs.mode), chain_at(runs.mode).first
        rows, starts = np.arange(len(first)), np.flatnonzero(first)
        names = given[0][starts].tolist() if given else range(len(starts))
        tracks = Tracks(rows, first, starts, np.diff(starts, append=len(rows)), tuple(names))
        frame = next(
            (x for x in tables if len(x) == len(rows)), pd.DataFrame(index=pd.RangeIndex(len(rows)))
        )
        values = [y for own in streams for y in own.values.reshape(len(rows), -1).T]
        columns = _column_names(name, values, frame)
        frame = with_columns(frame, dict(zip(columns, values, strict=True)))
        states = pd.Index(np.arange(runs.outline.chains[name]), name="state")
        allowed = None if allowed is None or allowed.all() else allowed
        return cls(frame, tracks, states, None, allowed, runs, name, chain_at, streams, columns)

    def chain(self, coefficients: np.ndarray) -> Chain:
        return self.chain_at(coefficients)

    @property
    def observations(self) -> tuple[Sequence[Emission], Mapping[str, np.ndarray]]:
        self._check_distribution()
        return emissions_of(self.streams, self.columns, len(self.states))

    def state_means(self, coefficients: np.ndarray) -> Mapping[str, np.ndarray]:
        self._check_distribution()
        columns = zip(self.columns, self._means(coefficients), strict=True)
        rows, designs = len(self.frame), (call.design for call in self.runs.outline.calls)
        lacking = np.any([np.zeros(rows), *(x.undefined for x in designs if x.rows == rows)], 0)
        return {
            name + f".prob[{label}]" * (len(own) > 1): np.where(lacking, np.nan, values)
            for name, own in columns
            for label, values in enumerate(own)
        }

    @cached_property
    def _means(self) -> Callable[..., Any]:
        def means(vector: Array) -> list[list[Array]]:
            streams = streams_of(self.runs.site(self.name, vector, {}))
            return [column for stream in streams for column in column_means(stream.distribution)]

        return compiled(means)

    def draw(
        self, coefficients: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """New states, and each column's values in them."""
        self._check_distribution()
        states, values = self._draw(coefficients, rng.integers(2**32))
        return states, dict(zip(self.columns, values.reshape(len(states), -1).T, strict=True))

    @cached_property
    def _draw(self) -> Callable[..., Any]:
        def draw(vector: Array, seed: Array) -> tuple[Array, Array]:
            series = self.runs.site(self.name, vector, {})["fn"]
            return draw_series(series, jax.random.key(seed), len(self.frame))

        return compiled(draw)

    def _check_distribution(self) -> None:
        if not self.streams:
            raise InputError(
                f"This needs the observations and their distribution, but hmm_factor has "
                f"only log densities. Write it as numpyro.sample({self.name!r}, "
                "tps.HiddenMarkov(initial, gamma, observations), obs=...), and fit again."
            )


def chain_site(runs: Runs, site: str | None) -> str:
    names = list(runs.outline.chains)
    if not names:
        raise InputError(
            "The model has no hidden states. They come from an observed tps.HiddenMarkov, or from "
            "tps.hmm_factor: add one, and fit again."
        )
    if site not in names and (site is not None or len(names) > 1):
        raise InputError(f"The model's hidden chains are {names}. Name one of them with site=.")
    return names[0] if site is None else site


def _column_names(site: str, values: Sequence[np.ndarray], frame: pd.DataFrame) -> list[str]:
    """One column has the site's name. Several have the table's, where it holds the same values."""
    if len(values) == 1:
        return [site]
    numeric, names = frame.select_dtypes(["number", "bool"]), list[str]()
    for k, y in enumerate(values):
        same = (
            x
            for x, own in numeric.items()
            if x not in names
            and np.array_equal(own.to_numpy(float, na_value=np.nan), y, equal_nan=True)
        )
        names.append(next(same, f"{site}[{k}]"))
    return names
