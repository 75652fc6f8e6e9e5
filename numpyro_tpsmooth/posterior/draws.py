"""From draws of the flat vector to named variables, with the pointwise log-likelihood."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro  # noqa: F401  ArviZ leaves it lazy, and a submodule would then be imported twice.
import numpyro.distributions as dist

from numpyro_tpsmooth.autodiff.density import Density
from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.markov.leave_one_out import leave_one_out
from numpyro_tpsmooth.posterior.arviz_adapter import Axis, Variable
from numpyro_tpsmooth.posterior.parallel import for_one_core, run_side_by_side
from numpyro_tpsmooth.primitives.hidden_markov import HiddenMarkov, draw_series, draw_values
from numpyro_tpsmooth.primitives.sites import chain_of, is_stochastic, layout_of, streams_of
from numpyro_tpsmooth.runtime.arguments import check_draws
from numpyro_tpsmooth.runtime.arrays import Array, spans
from numpyro_tpsmooth.runtime.devices import own_settings
from numpyro_tpsmooth.runtime.progress import Progress

_ROWS_AT_ONCE = 100_000
_LONG = 10**8
"""Rows in all the draws, which take far longer to pass over than a second program to compile."""
_WATCHED = 500
"""Draws that are enough to show a swap of labels in one of a hundred."""


class Reading(NamedTuple):
    """What one run of the model gives, by site."""

    values: dict[str, Array]
    """Of latent and deterministic sites."""
    pointwise: dict[str, Array]
    """Exactly zero where nothing is observed."""
    smoothed_probs: dict[str, Array]
    observed: dict[str, Array]
    replicates: dict[str, Array]
    log_prior: dict[str, Array]
    """Of each latent site's own value, so with no Jacobian."""
    states: dict[str, Array]
    """Drawn one row at a time, each given all the other rows' observations."""


class Draws(NamedTuple):
    """ArviZ's groups, and for each chain the share of draws in which two states changed places."""

    groups: dict[str, dict[str, Variable]]
    swaps: dict[tuple[int, int], np.ndarray]
    states: dict[str, np.ndarray]
    """As in `Reading`, with the chain and the draw as first axes."""


@dataclass(frozen=True, eq=False)
class Reader:
    """Runs a model at draws. It compiles once, when first used."""

    density: Density
    mode: np.ndarray
    lambdas: np.ndarray
    axes: Mapping[str, tuple[Axis, ...]]
    """For the sites whose dimensions the caller can name."""
    row_order: np.ndarray | None
    """Where each of a chain's rows stands in the user's table, if they were sorted."""
    follow_states: bool
    """Whether to pass over the rows, for pointwise terms and state probabilities."""
    replicate: bool = False
    """Whether to draw the observed sites anew."""
    loo: bool = False
    """Whether to draw each row's state given the other rows."""
    _found_axes: dict[str, tuple[Axis, ...]] = field(default_factory=dict)
    """Filled as the model is traced, in the order of its sites."""
    _series: set[str] = field(default_factory=set)
    """Likewise, the sites that are `HiddenMarkov`."""

    @cached_property
    def at_mode(self) -> Reading:
        readings = self._read_some(self.mode[None], self.lambdas[None], np.zeros(1, np.int64))
        return jax.tree.map(lambda x: x[0, ...], readings)

    @property
    def pointwise_bytes(self) -> int:
        """For one draw."""
        return sum(8 * len(kept) for kept in self._kept.values()) + sum(
            x.nbytes for name, x in self.at_mode.pointwise.items() if name not in self._kept
        )

    def check_room(self, chains: int, draws: int, pointwise: bool) -> None:
        parts = self._stored(self.at_mode, pointwise).values()
        check_draws(chains, draws, sum(x.nbytes for part in parts for x in part.values()))

    def read(
        self, vectors: np.ndarray, lambdas: np.ndarray, pointwise: bool, seed: int, progress: bool
    ) -> Draws:
        """`vectors` and `lambdas` have the chain and the draw as their first axes."""
        count = vectors.shape[0] * vectors.shape[1]
        only_for_swaps = self.follow_states and not pointwise and not self.replicate
        if not only_for_swaps or count < 2 * _WATCHED or count * self.density.rows < _LONG:
            return self._read_all(vectors, lambdas, pointwise, seed, progress)
        thin = np.s_[:, :: count // _WATCHED]
        watched = self._read_all(vectors[thin], lambdas[thin], False, seed, progress)
        quick = replace(self, follow_states=False, _found_axes={}, _series=set())
        groups = quick.read(vectors, lambdas, False, seed, progress).groups
        by_draw = {name: groups[name] for name in ("posterior", "log_prior")}
        return watched._replace(groups=watched.groups | by_draw)

    def _read_all(
        self, vectors: np.ndarray, lambdas: np.ndarray, pointwise: bool, seed: int, progress: bool
    ) -> Draws:
        shape, mode = vectors.shape[:2], self.at_mode
        self.check_room(shape[0], shape[1], pointwise)
        seeds = np.random.default_rng(seed).integers(2**31, size=shape)
        stores = {
            group: {name: np.empty(shape + x.shape, x.dtype) for name, x in part.items()}
            for group, part in self._stored(mode, pointwise).items()
        }
        swaps: dict[tuple[int, int], np.ndarray] = {
            pair: np.zeros(shape, bool)
            for smoothed in mode.smoothed_probs.values()
            for pair in combinations(range(len(smoothed)), 2)
        }

        def fill(chain: int) -> Iterator[None]:
            for draws in spans(0, shape[1], self._at_once):
                at = chain, draws
                readings = self._read_some(vectors[at], lambdas[at], seeds[at])
                for group, part in self._stored(readings, pointwise).items():
                    for name, values in part.items():
                        stores[group][name][at] = values
                for name, smoothed in readings.smoothed_probs.items():
                    crossed = _swapped(smoothed, mode.smoothed_probs[name])
                    for i, j in combinations(range(crossed.shape[1]), 2):
                        swaps[i, j][at] |= crossed[:, i, j]
                yield from [None] * len(seeds[at])

        with Progress("Reading the draws", "draw", progress, shape[0] * shape[1]) as bar:
            run_side_by_side([fill(chain) for chain in range(shape[0])], bar)
        states = stores.pop("states")
        stores["observed_data"] = {name: np.asarray(x) for name, x in mode.observed.items()}
        groups = {
            group: {
                name: Variable(part[name], self._axes_of(name, group))
                for name in self._found_axes
                if name in part
            }
            for group, part in stores.items()
        }
        if pointwise and self.replicate and not self.loo:
            # Under one name, ArviZ would take these terms for the new series' weights.
            groups["log_likelihood"] = {
                name + "_given_others" * (name in self._series): terms
                for name, terms in groups["log_likelihood"].items()
            }
        return Draws(groups, {pair: found.mean(axis=1) for pair, found in swaps.items()}, states)

    @cached_property
    def _kept(self) -> dict[str, np.ndarray]:
        """The rows with something observed, in the table's order. PSIS can't smooth a constant."""
        kept = {}
        for name, terms in self.at_mode.pointwise.items():
            if terms.ndim == 1:
                order = (
                    np.arange(len(terms)) if self.row_order is None else self.row_order.argsort()
                )
                kept[name] = order[terms[order] != 0]
        return kept

    def _stored(self, reading: Reading, pointwise: bool) -> dict[str, dict[str, Array]]:
        terms = reading.pointwise if pointwise else {}
        return {
            "posterior": reading.values,
            "log_likelihood": {
                name: x.take(self._kept[name], axis=-1) if name in self._kept else x
                for name, x in terms.items()
            },
            "posterior_predictive": reading.replicates,
            "log_prior": reading.log_prior,
            "states": reading.states,
        }

    def _axes_of(self, name: str, group: str) -> tuple[Axis, ...]:
        axes = self._found_axes[name]
        if group == "log_prior":
            return axes[: self.at_mode.log_prior[name].ndim]
        if group != "log_likelihood":
            series = name in self._series
            return (axes[0]._replace(name=self._row_name(name)), *axes[1:]) if series else axes
        if name not in self._kept:
            return axes[: self.at_mode.pointwise[name].ndim]
        rows = self._kept[name] if self.row_order is None else self.row_order[self._kept[name]]
        return (Axis(self._row_name(name), rows),)

    def _row_name(self, name: str) -> str:
        sites = self.at_mode.pointwise | self.at_mode.observed
        return "row" if len(sites) == 1 else f"{name}_row"

    @property
    def _at_once(self) -> int:
        """One draw at a time, the threads would mostly wait for Python's lock."""
        return int(np.clip(_ROWS_AT_ONCE // self.density.rows, 1, 8))

    def _read_some(self, *draws: np.ndarray) -> Reading:
        """From vectors, lambdas and seeds. All have the draw as their first axis."""
        filled = np.minimum(np.arange(self._at_once), len(draws[0]) - 1)
        with own_settings():
            readings = self._compiled(*(x[filled] for x in draws))
        return jax.tree.map(lambda x: np.asarray(x)[: len(draws[0])], readings)

    @cached_property
    def _compiled(self) -> Any:
        examples = (np.array([x] * self._at_once) for x in (self.mode, self.lambdas, np.int64(0)))
        return for_one_core(lambda *draws: jax.lax.map(lambda x: self._run(*x), draws), *examples)

    def _run(self, vector: Array, lambdas: Array, seed: Array) -> Reading:
        reading = Reading(*({} for _ in Reading._fields))
        for k, (name, site) in enumerate(self.density.evaluate(vector, lambdas).trace.items()):
            if name in self.density.positions or site["type"] == "deterministic":
                reading.values[name] = site["value"]
                if site["type"] == "sample":
                    scale = 1.0 if site["scale"] is None else site["scale"]
                    reading.log_prior[name] = scale * site["fn"].log_prob(site["value"])
            elif site["type"] == "sample" and site["is_observed"]:
                self._observe(site, jax.random.fold_in(jax.random.key(seed), k), reading)
            else:
                continue
            self._found_axes[name] = self.axes.get(name) or _own_axes(site)
        if self.replicate and not reading.replicates:
            raise InputError(
                "The model has no observed sample site to draw from, as a factor has no "
                "distribution. Write the series as tps.HiddenMarkov, or leave "
                "`posterior_predictive` out."
            )
        return reading

    def _observe(self, site: dict[str, Any], key: Array, reading: Reading) -> None:
        name, law, chain = site["name"], site["fn"], chain_of(site)
        if chain is not None and self.follow_states:
            left_out = leave_one_out(chain, getattr(law, "table", None))
            if is_stochastic(site):
                reading.pointwise[name] = left_out.terms
            reading.smoothed_probs[name] = left_out.smoothed_probs
            if self.loo:
                states = jax.random.categorical(key, left_out.log_given_others, axis=0)
                reading.states[name] = states.astype(jnp.int16)
        factor = isinstance(law, dist.Unit) or site["infer"].get("is_auxiliary", False)
        if chain is None and (law.batch_shape or not factor):
            reading.pointwise[name] = law.log_prob(site["value"])
        if isinstance(law, HiddenMarkov):
            self._observe_series(site, jax.random.fold_in(key, 1), reading)
        elif not factor:
            reading.observed[name] = jnp.asarray(site["value"])
            if self.replicate:
                reading.replicates[name] = law.expand(reading.pointwise[name].shape).sample(key)

    def _observe_series(self, site: dict[str, Any], key: Array, reading: Reading) -> None:
        name, series = site["name"], site["fn"]
        self._series.add(name)
        # The streams have NaN too where a handler has masked a row.
        streams = [own.values.reshape(len(own.values), -1) for own in streams_of(site)]
        observed = reading.observed[name] = jnp.hstack(streams).reshape(np.shape(site["value"]))
        if self.loo:
            reading.replicates[name] = draw_values(series, key, reading.states.pop(name))
        elif self.replicate:
            values = draw_series(series, key, len(observed))[1]
            reading.replicates[name] = jnp.where(jnp.isnan(observed), jnp.nan, values)


def total_log_likelihoods(density: Density, vectors: np.ndarray, lambdas: np.ndarray) -> np.ndarray:
    """Of all the data, which a chain's pointwise terms don't sum to. By chain and draw."""
    with own_settings():
        total = jax.jit(lambda *draw: density.evaluate(*draw).log_likelihood)
        totals = [float(total(vectors[at], lambdas[at])) for at in np.ndindex(vectors.shape[:2])]
    return np.reshape(totals, vectors.shape[:2])


def latent_axes(
    density: Density, vector: np.ndarray, lambdas: np.ndarray
) -> dict[str, tuple[Axis, ...]]:
    """As `Reader` names them, without compiling."""
    axes = {}

    def run(vector: Array, lambdas: Array) -> None:
        trace = density.evaluate(vector, lambdas, chains=False).trace
        axes.update({name: _own_axes(trace[name]) for name in density.positions})

    with own_settings():
        jax.eval_shape(run, vector, lambdas)
    return axes


def _own_axes(site: dict[str, Any]) -> tuple[Axis, ...]:
    """Named after a predictor's coefficients or the plates, and otherwise as ArviZ would."""
    name, law, layout = site["name"], site.get("fn"), layout_of(site)
    if layout is not None:
        return (
            Axis(f"{name}_predictor", layout.labels),
            Axis(f"{name}_coefficient", layout.coefficient_names),
        )
    shape, events = np.shape(site["value"]), getattr(law, "event_dim", 0)
    if site["type"] == "sample" and site["is_observed"]:
        shape = np.broadcast_shapes(shape, law.shape())  # type: ignore[union-attr]
    frames = site.get("cond_indep_stack", [])
    plates = {(len(shape) - events + frame.dim, frame.size): frame.name for frame in frames}
    return tuple(
        Axis(plates.get((k, size), f"{name}_dim_{k}"), np.arange(size))
        for k, size in enumerate(shape)
    )


def _swapped(smoothed: Array, reference: Array) -> np.ndarray:
    """For each draw, whether two states would each match the mode's other one better."""
    overlap = np.einsum("dit,jt->dij", smoothed, reference)
    own = np.diagonal(overlap, axis1=1, axis2=2)
    return overlap + overlap.mT > (own[:, None] + own[..., None]) * (1 + 1e-9)
